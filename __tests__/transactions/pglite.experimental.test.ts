import { PGlite } from '@electric-sql/pglite';
import type { PgHandle } from 'context-decorators/postgres';
import { pgliteDriver } from '../../examples/drivers/pglite.js';
import { driverContract } from './contract/index.js';
import { RESET, SCHEMA, type Row } from './support/fixture.js';

let pglite: PGlite;

driverContract<PgHandle>('PGlite', {
  hasOneConnection: true,
  database: {
    kind: 'postgresql',
    async open() {
      pglite = await PGlite.create();
      await pglite.exec(SCHEMA.join(';'));
      return {
        url: '',
        observe: async (sql) => (await pglite.query<Row>(sql)).rows,
        reset: () => pglite.exec(RESET),
        isIdle: async () => !pglite.isInTransaction(),
        close: () => pglite.close(),
      };
    },
  },
  connect: () => ({
    driver: pgliteDriver(pglite),
    insert: (handle, id) => handle.query('INSERT INTO notes VALUES ($1)', [id]),
    query: async (handle, sql) => (await handle.query(sql)).rows,
    close() {},
  }),
});
