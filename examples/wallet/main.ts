/** Runs the demonstration, or with `--serve` serves until it is stopped. */
import { once } from 'node:events';
import { parseArgs } from 'node:util';
import { AsyncExitStack, within } from 'context-decorators';
import { createApp } from './app.js';
import { demonstrate } from './demo.js';
import { Transfers } from './transfers.js';

async function main(stack: AsyncExitStack): Promise<void> {
  const { serve } = parseArgs({ options: { serve: { type: 'boolean' } } }).values;
  const { DATABASE_URL, REDIS_URL, PORT = '3000' } = process.env;
  const app = await createApp(process.env, stack);
  await app.listen(serve ? Number(PORT) : 0, '127.0.0.1');
  const url = await app.getUrl();
  console.log(
    `Wallet on ${url}, with ${DATABASE_URL ? 'PostgreSQL' : 'PGlite'} and ${REDIS_URL ? 'Redis' : 'in-process'} locks`,
  );

  if (serve) await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  else if (!(await demonstrate(url, app.get(Transfers).durationsMs))) process.exitCode = 1;
}

within(new AsyncExitStack(), main).catch((error: unknown) => {
  console.error(error);
  process.exitCode = 1;
});
