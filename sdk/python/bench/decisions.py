"""Measure admissions a second through AsyncClient, against a server on loopback.

It reads the workspace token from WEIR_TOKEN and the customer's key from WEIR_API_KEY. The key's
limits must have room for the whole run: a denial, like any other error, fails it.
"""

import argparse
import asyncio
import ipaddress
import os
import sys
import time
from urllib.parse import urlsplit

import weir


async def measure(args: argparse.Namespace, api_key: str) -> str:
    async with weir.AsyncClient(args.url) as client:

        async def admit() -> None:
            await client.admit(
                api_key=api_key, model=args.model, input_tokens=100, lease_seconds=10
            )

        async def cycle() -> None:
            async with client.guard(api_key=api_key, model=args.model, input_tokens=100) as call:
                call.record(weir.Usage(90, 10))

        async def caller(until: float) -> int:
            count = 0
            while time.monotonic() < until:
                await (cycle() if args.settle else admit())
                count += 1
            return count

        async def run(seconds: float) -> int:
            until = time.monotonic() + seconds
            return sum(await asyncio.gather(*(caller(until) for _ in range(args.callers))))

        await run(args.seconds / 10)
        wall, cpu = time.monotonic(), time.process_time()
        count = await run(args.seconds)
        wall, cpu = time.monotonic() - wall, time.process_time() - cpu
    return (
        f"{count / wall:.0f} {'cycles' if args.settle else 'decisions'}/s: {count} in {wall:.1f} s "
        f"by {args.callers} callers, with {cpu / count * 1e6:.1f} µs of client CPU each"
    )


def is_loopback(url: str) -> bool:
    try:
        host = urlsplit(url).hostname or ""
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", required=True)
    parser.add_argument("--model", required=True)
    parser.add_argument("--callers", type=int, default=256)
    parser.add_argument("--seconds", type=float, default=5, help="after a warm-up of a tenth")
    parser.add_argument("--settle", action="store_true", help="measure whole guards")
    args = parser.parse_args()
    if not is_loopback(args.url):
        parser.error("--url must be a loopback address")
    if not (1 <= args.callers <= 4096 and 0.1 <= args.seconds <= 60):
        parser.error("--callers must be from 1 to 4096, and --seconds from 0.1 to 60")
    if not (os.environ.get("WEIR_TOKEN") and os.environ.get("WEIR_API_KEY")):
        parser.error("set WEIR_TOKEN and WEIR_API_KEY")
    try:
        print(asyncio.run(measure(args, os.environ["WEIR_API_KEY"])))
    except weir.WeirError as error:
        sys.exit(f"The run failed: {error}")


if __name__ == "__main__":
    main()
