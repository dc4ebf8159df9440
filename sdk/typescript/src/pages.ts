import type { CallOptions } from "@connectrpc/connect";

interface Page<Item> {
  items: Item[];
  pagination?: { hasMore: boolean; cursor?: string | undefined } | undefined;
}

/**
 * Iterates over the items of any list RPC, fetching each page when it is needed, as in
 * `paginate(weir.keys.listKeys, { groupId })`. The request's `limit` is the size of a page.
 */
export async function* paginate<Request extends { cursor?: string | undefined }, Item>(
  list: (request: Request, options?: CallOptions) => Promise<Page<Item>>,
  request: NoInfer<Request>,
  options?: CallOptions,
): AsyncGenerator<Item, void, undefined> {
  for (;;) {
    const { items, pagination } = await list(request, options);
    yield* items;
    if (!pagination?.hasMore || !pagination.cursor) return;
    request = { ...request, cursor: pagination.cursor };
  }
}
