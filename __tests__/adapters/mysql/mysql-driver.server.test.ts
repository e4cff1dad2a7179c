import { mysqlDriver, type MysqlHandle } from 'context-decorators/mysql';
import * as latest from 'mysql2/promise';
import { driverContract, mysql } from '../../transactions/contract/index.js';
import { ignore, type Row } from '../../transactions/support/fixture.js';

const oldest = jest.requireActual<typeof latest>('mysql2-oldest/promise');
const INSERT = 'INSERT INTO notes VALUES (?)';

for (const [name, library] of Object.entries({ mysql2: latest, 'the oldest mysql2': oldest })) {
  driverContract<MysqlHandle>(name, {
    database: mysql,
    connect(uri, connectionLimit) {
      const pool = library.createPool({ uri, connectionLimit });
      const lists = pool.pool as unknown as Record<
        '_allConnections' | '_freeConnections',
        { length: number }
      >;
      return {
        driver: mysqlDriver(pool),
        insert: (handle, id) => handle.execute(INSERT, [id]),
        query: async (handle, sql) => (await handle.query(sql))[0] as Row[],
        isIdle: () => lists._allConnections.length === lists._freeConnections.length,
        close: () => pool.end().catch(ignore),
      };
    },
    kept: {
      'the handle': (handle, id) => () => handle.query(INSERT, [id]),
      'a method of the handle':
        ({ execute }, id) =>
        () =>
          execute({ sql: INSERT, values: [id] }),
    },
  });
}
