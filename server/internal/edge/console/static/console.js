// Every page works without this script. It keeps the gauges live and smooths what forms do.

const POLL_MILLISECONDS = 2000;

/** Refreshes a region from its address while the page is in view, and for as long as it has what `data-while` selects. */
async function keepLive(region) {
  let shown = "";
  while (!region.dataset.while || region.querySelector(region.dataset.while)) {
    await new Promise((wake) => setTimeout(wake, region.dataset.every ?? POLL_MILLISECONDS));
    if (document.hidden) continue;
    try {
      const response = await fetch(region.dataset.live, { signal: AbortSignal.timeout(15000) });
      // The session has ended, and the page will lead to signing in.
      if (response.redirected) return location.reload();
      if (!response.ok) throw new Error(response.statusText);
      const html = await response.text();
      if (html !== shown) {
        const focused = [...region.querySelectorAll("a")].indexOf(document.activeElement);
        region.innerHTML = shown = html;
        region.querySelectorAll("a")[focused]?.focus({ preventScroll: true });
      }
      region.parentElement.classList.remove("stale");
    } catch {
      region.parentElement.classList.add("stale");
    }
  }
}

/** Has the server add or remove a row or make a preview, and takes the new form without losing the place. */
async function changeRows(form, button) {
  const body = new URLSearchParams(new FormData(form, button));
  if (button.dataset.busy) button.textContent = button.dataset.busy;
  form.inert = true;
  try {
    const response = await fetch(form.action, { method: "POST", body });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const next = page.querySelector("form.editor");
    if (!next) throw new Error(response.statusText);
    const folds = form.querySelectorAll(".folds > details");
    next.querySelectorAll(".folds > details").forEach((fold, i) => (fold.open ||= folds[i].open));
    form.replaceWith(next);
    next.querySelector("[data-added] input, [autofocus]")?.focus();
  } catch {
    submitPlainly(form, button);
  }
}

/** Shows what an import would change without leaving the page, so that the file stays chosen. */
async function preview(form, button) {
  const body = new FormData(form, button);
  form.inert = true;
  try {
    const response = await fetch(form.action, { method: "POST", body });
    const account = new DOMParser().parseFromString(await response.text(), "text/html").getElementById("account");
    if (!account) throw new Error(response.statusText);
    document.getElementById("account").replaceWith(account);
    form.inert = false;
    account.focus();
  } catch {
    submitPlainly(form, button);
  }
}

/** Leaves a submission to the browser, which will show what is wrong. */
function submitPlainly(form, button) {
  form.inert = false;
  form.dataset.plain = "true";
  form.requestSubmit(button);
}

async function copy(button) {
  const source = document.getElementById(button.dataset.copy);
  getSelection().selectAllChildren(source);
  try {
    await navigator.clipboard.writeText(source.textContent);
    button.textContent = "Copied";
  } catch {
    // Browsers offer the clipboard only over HTTPS and on localhost.
    button.textContent = "Selected: copy it now";
  }
}

function switchTheme() {
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  root.dataset.theme = (root.dataset.theme ?? system) === "dark" ? "light" : "dark";
  // Going back to the system's theme forgets the choice.
  const age = root.dataset.theme === system ? 0 : 365 * 86400;
  document.cookie = `weir_theme=${root.dataset.theme}; path=/; max-age=${age}; samesite=lax`;
}

document.querySelectorAll("[data-live]").forEach(keepLive);
document.getElementById("zones")?.append(...Intl.supportedValuesOf("timeZone").map((zone) => new Option(zone)));

document.addEventListener("submit", (event) => {
  const send = { _do: changeRows, dry_run: preview }[event.submitter?.name];
  if (send && !event.target.dataset.plain) {
    event.preventDefault();
    send(event.target, event.submitter);
  }
});

// A preview is of the form as it was.
document.addEventListener("input", (event) => event.target.form?.querySelector("#preview")?.classList.add("outdated"));

document.addEventListener("click", (event) => {
  const button = event.target.closest("button");
  if (button?.matches("[data-copy]")) copy(button);
  if (button?.matches("[data-switch-theme]")) switchTheme();
  // A choice within a page comes back to its own section.
  const choice = event.target.closest(".choices a");
  const section = choice?.closest("#top, #traffic");
  if (section) choice.hash = section.id;
});

document.addEventListener("keydown", (event) => {
  const find = document.getElementById("find");
  if (find && event.key === "/" && !event.ctrlKey && !event.metaKey && !event.target.matches("input, textarea, select")) {
    event.preventDefault();
    find.focus();
  }
});

// Reloading must not repeat a notice, nor mint a second key; going back must not show a secret.
const secret = document.querySelector("[data-replace-address]");
const address = new URL(secret?.dataset.replaceAddress ?? location.href, location.href);
if (secret || address.searchParams.has("done")) {
  address.searchParams.delete("done");
  history.replaceState(null, "", address);
}
if (secret) addEventListener("pagehide", () => secret.querySelector(".secret").remove());
