/** Recursion would overflow at either size, and a quadratic unwinding would never finish at the full one. */
import { join } from 'node:path';
import { runScript } from '../support/scripts.js';
import { sized } from '../support/size.js';

async function unwind(kind: string, errors: string, count: number, heapMb: number) {
  const script = join(__dirname, 'fixtures', 'deep-stacks.ts');
  const { stdout } = await runScript(script, { args: [kind, errors, String(count)], heapMb });
  return JSON.parse(stdout) as unknown;
}

describe.each([
  { kind: 'ExitStack', count: sized(30_000, 1_000_000), heapMb: sized(64, 512) },
  { kind: 'AsyncExitStack', count: sized(30_000, 1_000_000), heapMb: sized(64, 512) },
  { kind: 'sync list', count: 10_000, heapMb: 64 },
  { kind: 'async list', count: 10_000, heapMb: 64 },
  { kind: 'promised list', count: 10_000, heapMb: 64 },
])('$kind of $count entries, in a heap of $heapMb MB', ({ kind, count, heapMb }) => {
  test('exits them all in reverse', async () => {
    expect(await unwind(kind, 'none', count, heapMb)).toEqual({ exitsInOrder: count, result: count });
  });

  test('chains every error when every exit throws', async () => {
    expect(await unwind(kind, 'fresh', count, heapMb)).toEqual({ exitsInOrder: count, links: count });
  });
});

const EXITS = sized(15_000, 200_000);

test.each(['wrapping', 'alternating', 'frozen', 'primitive'])(
  `${EXITS} exits that throw %s errors chain`,
  async (errors) => {
    expect(await unwind('ExitStack', errors, EXITS, 256)).toEqual({ exitsInOrder: EXITS, links: EXITS });
  },
);

test('an error whose chain a getter makes up without end is given up on', async () => {
  expect(await unwind('ExitStack', 'endless', 2, 256)).toEqual({ exitsInOrder: 2, links: 3 });
});
