// What the tests of the page share. The Rust tests start them, with the page's address as the first argument.

import assert from "node:assert/strict";
import { chromium } from "playwright-core";

/** Runs a test on the page. With CROWFLY_SCREENSHOTS, `picture` saves it in that folder. */
export async function onPage(test) {
  const args = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"];
  const browser = await chromium.launch({ executablePath: "/usr/bin/chromium", args });
  try {
    const page = await browser.newPage({ viewport: { width: 1440, height: 1000 } });
    const faults = [];
    page.setDefaultTimeout(60_000);
    page.on("pageerror", (error) => faults.push(error));
    page.on("dialog", (dialog) => faults.push(dialog.message()));
    page.on(
      "console",
      (line) => line.type() === "error" && !line.text().includes("Failed to load") && faults.push(line.text()),
    );
    page.on("request", (request) => request.url().startsWith(process.argv[2]) || faults.push(request.url()));
    await page.goto(process.argv[2]);
    const folder = process.env.CROWFLY_SCREENSHOTS;
    const picture = (name, fullPage = true) => folder && page.screenshot({ path: `${folder}/${name}.png`, fullPage });
    const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor({ state: "attached" });
    await test({ page, picture, shows });
    assert.deepEqual(faults, []);
  } finally {
    await browser.close();
  }
}
