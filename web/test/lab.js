// The page of r1 in the demo's lab. The further arguments are r1's namespace and its process.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { onPage } from "./browser.js";

const [, , , namespace, router] = process.argv;
const setLink = (state) => execFileSync("ip", ["-n", namespace, "link", "set", "eth0", state]);

await onPage(async ({ page, picture, shows }) => {
  await shows("#status", "Live");
  for (const name of ["r1", "r2", "r3"]) await shows("#map .name", name);
  await shows("#map .rate", /eth0 [\d.]+ Mbit\/s/);
  await shows("#talkers", "tcp 5201");
  await shows("#neighbors tr", /r3.*Full/);
  await shows("#filters tr", /edge · dns/);
  await shows("#traffic .reading", /Mbit\/s in/);
  if (process.env.CROWFLY_SCREENSHOTS) await page.waitForTimeout(1000 * Number(process.env.CROWFLY_WATCH_SECONDS ?? 0));

  await page.getByLabel("Address").fill("10.2.0.2");
  await page.keyboard.press("Enter");
  await shows("#answer", /intra-area route 10.2.0.0\/24, by 10.0.0.1 eth0/);
  await shows("#map .link.traced", "r1 – r3");
  await page.setViewportSize({ width: 1440, height: 1270 });
  await page.emulateMedia({ colorScheme: "dark" });
  await picture("readme", false);
  await page.getByLabel("Address").fill("2001:db8::a02:2");
  await page.keyboard.press("Enter");
  await shows("#answer .verdict.good", "2001:db8::a02:0/");
  assert.match(await page.locator("#family").inputValue(), /OSPFv3/);
  await page.getByLabel("Address").fill("<b>x");
  await page.keyboard.press("Enter");
  await shows("#answer .verdict.bad", "write an address");
  await page.locator("#family").selectOption({ index: 0 });

  await page.locator('#map [data-key="10.255.0.3"]').click();
  await shows("#answer tr", /10.2.0.0\/24.*lost/);
  await page.getByRole("button", { name: "to r1" }).click();
  await shows("#answer tr", /10.2.0.0\/24.*eth0.*eth1/);
  await picture("dark");

  // Every router can be reached without a pointer.
  await page.locator("#map .node[tabindex='0']").focus();
  const reached = new Set();
  for (const key of ["Left", "Up", "Right", "Down", "Left", "Down", "Right", "Up"]) {
    await page.keyboard.press(`Arrow${key}`);
    reached.add(await page.evaluate(() => document.activeElement.dataset.key));
  }
  assert.equal(reached.size, 3);
  await page.keyboard.press("Enter");
  await shows("#answer h3", /^r\d$/);

  const cut = Date.now();
  setLink("down");
  await shows("#map .link.down", "r1 – r3");
  console.log(`the failure showed after ${Date.now() - cut} ms`);
  await shows("#problems", /eth0: the link is down.*Check the cable/);
  await shows("#events", "10.255.0.3 on eth0 went Down");
  await page.emulateMedia({ colorScheme: "light" });
  await picture("failure");
  await page.setViewportSize({ width: 360, height: 740 });
  await page.waitForFunction(() => document.documentElement.scrollWidth <= 360);
  await picture("phone");
  setLink("up");
  await page.locator("#map .link.down").waitFor({ state: "detached" });

  process.kill(Number(router), "SIGKILL");
  await shows("#away:not([hidden])", /The router is away.*no router answers/);
  await picture("away", false);
});
