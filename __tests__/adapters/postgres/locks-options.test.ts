import { PostgresLocks } from 'context-decorators/postgres';
import { Client, Pool } from 'pg';

test.each([
  ['nothing', undefined],
  ['a URL', 'postgres://example'],
  ['a single client', new Client()],
])('%s is refused as the pool of PostgresLocks', (_name, notPool) => {
  expect(() => new PostgresLocks(notPool as never)).toThrow('a pg Pool');
});

test.each([
  [{ maxConnections: -1 }, 'maxConnections to be a whole number of at least 0'],
  [{ maxConnections: 1.5 }, 'maxConnections to be a whole number of at least 0'],
  [{ maxConnections: '2' }, 'maxConnections to be a number'],
  [{ max: 2 }, 'there is no option "max". Use maxConnections.'],
  [null, 'an options object'],
])('the options %p are refused', (options, message) => {
  expect(() => new PostgresLocks(new Pool(), options as never)).toThrow(message);
});

test("a wait rejects if pg can't make a client from the pool's settings", async () => {
  const provider = new PostgresLocks(new Pool({ connectionString: 'postgres://[:port' }));
  const waiting = provider.acquire('key', { signal: new AbortController().signal });
  await expect(waiting).rejects.toThrow('Invalid URL');
});
