// Photographs the console of a busy shop: npm run build && npx tsx test/console/screenshot.ts FOLDER
import { join } from "node:path";
import { packagePath } from "../../src/base/package-path.js";
import { call, serviceClient } from "../support/cluster.js";
import { sleep } from "../support/wait.js";
import { launchBrowser, tokenOf, urlOf, watchedCluster } from "./support.js";

const [folder = "."] = process.argv.slice(2);
const Shop = serviceClient(packagePath("examples/shop/shop.proto"), "shop.Shop");
const cluster = await watchedCluster({ cluster: "shop", service: packagePath("examples/shop/service.mjs") });
const browser = await launchBrowser();
let busy = true;

async function keepCalling(clientId, pauseMs, method, request) {
  const client = cluster.client({ Client: Shop });
  while (busy) {
    await call(client, method, request, { clientId, timeoutMs: 5000 }).catch(() => {});
    await sleep(pauseMs * (0.5 + Math.random()));
  }
}

try {
  await cluster.setPriorities({ payments: 1, storefront: 3, wholesale: 6, pricing: 9 });
  const deposit = { customerId: "c1", amountCents: 100 };
  const callers = [
    keepCalling("payments", 350, "Deposit", deposit),
    keepCalling("storefront", 400, "AddToCart", { customerId: "c2", productId: 1, quantity: 1 }),
    keepCalling("wholesale", 600, "Deposit", deposit),
    ...[1, 2, 3, 4].map(() => keepCalling("pricing", 20, "Reprice", { percent: 5, durationMs: 50 })),
  ];
  const page = await browser.newPage({ viewport: { width: 1200, height: 800 } });
  const shoot = (name) =>
    page.screenshot({ path: join(folder, `${name}.png`), fullPage: true, animations: "disabled" });
  const stopAtOvertaking = async () => {
    await page.locator("#replay li", { hasText: /payments.*overtakes.*rolled back/ }).click({ timeout: 60_000 });
    await sleep(1300);
  };
  await page.goto(urlOf(cluster, "a"));
  await page.getByText("Sign in to edit").click();
  await page.getByLabel("Admin token").fill(tokenOf(cluster, "a"));
  await page.keyboard.press("Enter");
  await sleep(Number(process.env.WARM_UP_MS ?? 40_000));
  await stopAtOvertaking();
  await shoot("console");
  await page.setViewportSize({ width: 375, height: 700 });
  await sleep(1300);
  await shoot("narrow");
  await page.setViewportSize({ width: 1200, height: 800 });
  await page.emulateMedia({ colorScheme: "dark" });
  await Promise.all([cluster.kill("b"), cluster.kill("c")]);
  await sleep(2000);
  await shoot("majority-lost");
  busy = false;
  await Promise.all(callers);
} finally {
  busy = false;
  await browser.close();
  await cluster.stop();
}
