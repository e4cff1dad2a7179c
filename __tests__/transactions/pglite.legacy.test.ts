import { PGlite } from '@electric-sql/pglite';
import type { PgHandle } from 'context-decorators/postgres';
import { PoolExhaustedError } from 'context-decorators/transactions';
import { pgliteDriver } from '../../examples/drivers/pglite.js';
import { lateWork } from './contract/late-work.js';
import { outcomes } from './contract/outcomes.js';
import { randomTrees } from './contract/random-trees.js';
import { savepoints } from './contract/savepoints.js';
import { RESET, scenarios, SCHEMA, type Library, type Row } from './support/fixture.js';

let pglite: PGlite;

beforeAll(async () => {
  pglite = await PGlite.create();
  await pglite.exec(SCHEMA.join(';'));
}, 180_000);

afterAll(() => pglite.close());

const scenario = scenarios(async (): Promise<Library> => {
  await pglite.exec(RESET);
  const library: Library<PgHandle> = {
    driver: pgliteDriver(pglite),
    insert: (handle, id) => handle.query('INSERT INTO notes VALUES ($1)', [id]),
    query: async (handle, sql) => (await handle.query(sql)).rows,
    observe: async (sql) => (await pglite.query<Row>(sql)).rows,
    close: async () => expect(pglite.isInTransaction()).toBe(false),
  };
  return library;
});

describe('outcomes', () => outcomes(scenario));
describe('savepoints', () => savepoints(scenario));
describe('late work', () => lateWork(scenario));
describe('random trees', () => randomTrees(scenario, ['join', 'savepoint'], 60));

scenario(
  "with one connection, a nested 'new' transaction fails at once",
  ({ tx, independent }) => expect(tx(() => independent(() => 1))).rejects.toThrow(PoolExhaustedError),
  { maxWaitMs: 600_000 },
);
