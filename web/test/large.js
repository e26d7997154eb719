// A map of 315 routers, the second of which has a hostile name.

import assert from "node:assert/strict";
import { onPage } from "./browser.js";

await onPage(async ({ page, picture, shows }) => {
  await shows("#map .name", /./);
  assert.equal(await page.locator("#map .node").count(), 315);
  const names = () =>
    page.locator("#map .name").evaluateAll((all) => all.map((it) => it.getBoundingClientRect().toJSON()));
  const overlap = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 8 && Math.abs(a.top - b.top) < 10;
  const areApart = (boxes) => boxes.every((box, place) => boxes.slice(0, place).every((other) => !overlap(box, other)));
  assert.ok(areApart(await names()));
  await picture("large", false);

  await page.getByLabel("Find a router").fill("onerror");
  await page.keyboard.press("Enter");
  await shows("#answer h3", "<img src=x onerror=alert(1)>");
  assert.equal(await page.locator("main img").count(), 0);
  await page.locator("#map .node.selected").focus();
  for (let step = 0; step < 4; step++) await page.keyboard.press("+");
  await shows("#map .cost", /\d/);
  await shows("#map .name", "<img src=x");
  assert.ok(areApart(await names()));
  await picture("large-zoomed", false);
});
