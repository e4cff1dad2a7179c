import { PostgresLocks } from 'context-decorators/postgres';
import { Client } from 'pg';

test.each([
  ['nothing', undefined],
  ['a URL', 'postgres://example'],
  ['a single client', new Client()],
])('%s is refused as the pool of PostgresLocks', (_name, notPool) => {
  expect(() => new PostgresLocks(notPool as never)).toThrow('a pg Pool');
});
