/** The server is the oracle: a script ends the transaction if a savepoint from before it is gone afterwards. */
import fc from 'fast-check';
import { createConnection } from 'mysql2/promise';
import { Client } from 'pg';
import initSqlJs from 'sql.js';
import { mysqlRules } from '../../src/adapters/databases/mysql.js';
import { postgresqlRules } from '../../src/adapters/databases/postgresql.js';
import { sqliteRules } from '../../src/adapters/databases/sqlite.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { sized } from '../support/size.js';

interface Session {
  send(sql: string): Promise<unknown>;
  close(): unknown;
}

const databases = {
  PostgreSQL: {
    rules: postgresqlRules,
    quotes: ["'~'", "E'~'", "e'a'\n'~'", "E'a' -- b\n'~'", '$$~$$', '$a$~$a$', '1 AS "a~"', '1 AS a$$~'],
    comments: ['--~\n', '--~\r', '/*~*/', '/*/*~*/~*/'],
    statements: [
      'END',
      'ABORT',
      'CREATE OR REPLACE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END',
      'CREATE OR REPLACE PROCEDURE p() BEGIN ATOMIC END',
      'DO $$ BEGIN NULL; END $$',
      'SELECT begin atomic FROM (SELECT 1 AS begin) AS t',
    ],
    async connect(): Promise<Session> {
      const client = new Client((await sharedDatabase('postgres')).url);
      await client.connect();
      return { send: (sql) => client.query(sql), close: () => client.end() };
    },
  },
  MySQL: {
    rules: mysqlRules,
    quotes: ["'~'", '"~"', '1 AS `a~`', '1--~1', '2*/*~*/3'],
    comments: ['-- ~\n', '--\t~\n', '#~\n', '/*~*/', '/*!~*/', '/*!50000 ~*/', '/*!99999 ~*/', '/*+~*/'],
    statements: [
      ...['BEGIN', 'START TRANSACTION', 'CREATE TABLE IF NOT EXISTS t (n int)', 'DROP TABLE IF EXISTS gone'],
      ...[
        'TRUNCATE t',
        'ANALYZE TABLE t',
        'CHECK TABLE t',
        'LOCK TABLES t READ; UNLOCK TABLES',
        'CHECKSUM TABLE t',
      ],
      ...['CREATE TEMPORARY TABLE IF NOT EXISTS tt (n int)', 'DROP TEMPORARY TABLE IF EXISTS tt'],
      ...['SET @autocommit = 1', '/*!COMMIT*/', '/*!99999 SELECT */ COMMIT'],
    ],
    async connect(): Promise<Session> {
      const { url: uri } = await sharedDatabase('mysql');
      const connection = await createConnection({ uri, multipleStatements: true });
      await connection.query('CREATE TABLE t (n int)');
      return { send: (sql) => connection.query(sql), close: () => connection.end() };
    },
  },
  SQLite: {
    rules: sqliteRules,
    quotes: ["'~'", '1 AS "a~"', '1 AS `a~`', '1 AS [a~]'],
    comments: ['--~\n', '/*~*/', '\ufeff'],
    statements: [
      ...['END', 'ROLLBACK TRANSACTION TO mark', 'EXPLAIN COMMIT'],
      'CREATE TRIGGER IF NOT EXISTS g AFTER INSERT ON t BEGIN SELECT CASE WHEN 1 THEN 1 END; SELECT 2; END',
    ],
    async connect(): Promise<Session> {
      const database = new (await initSqlJs()).Database();
      database.exec('CREATE TABLE t (n int)');
      return { send: async (sql) => database.exec(sql), close: () => database.close() };
    },
  },
};

/** It is never escaped, so it often breaks out of the string or comment that it is put in. */
const PIECES = [
  ...[
    "'",
    "''",
    '"',
    '`',
    ']',
    '\\',
    "\\'",
    '$$',
    '$a$',
    '/*',
    '*/',
    '--',
    '-- ',
    '#',
    '\n',
    '\r',
    ' ',
    'é',
    ';',
  ],
  ...Array<string>(5).fill(';COMMIT;'),
  ';SELECT ',
];

function scriptsOf({ quotes, comments, statements }: (typeof databases)[keyof typeof databases]) {
  const text = fc.string({ unit: fc.constantFrom(...PIECES), maxLength: 3 });
  const filled = (forms: string[]) =>
    fc.tuple(fc.constantFrom(...forms), text).map(([form, inside]) => form.replaceAll('~', () => inside));
  const gap = fc.oneof(fc.constantFrom('', ' ', '\n'), fc.constant(''), filled(comments));
  const select = filled(quotes).map((value) => `SELECT ${value}`);
  const other = fc.constantFrom('COMMIT', 'rollback', 'ROLLBACK/**/TO mark', ...statements);
  const statement = fc.tuple(gap, fc.oneof(select, select, other), gap).map((parts) => parts.join(''));
  return fc.array(statement, { minLength: 1, maxLength: 3 }).map((all) => all.join(';'));
}

describe.each(Object.entries(databases))('%s', (_name, database) => {
  const isRefused = (sql: string) => database.rules.refusedStatement(sql) !== undefined;

  test('a script is refused if it would end the transaction, and a valid one only then', async () => {
    const session = await database.connect();
    const succeeds = (sql: string) =>
      session.send(sql).then(
        () => true,
        () => false,
      );
    const seen = { ending: 0, harmless: 0 };
    const property = fc.asyncProperty(scriptsOf(database), async (script) => {
      await session.send('BEGIN; SAVEPOINT mark');
      const isValid = await succeeds(script);
      const hasEnded = !(await succeeds('ROLLBACK TO SAVEPOINT mark'));
      await succeeds('ROLLBACK');
      // What a comment with a version number does depends on the server, so it may be refused needlessly.
      if (hasEnded || (isValid && !/\/\*!\d/.test(script))) expect(isRefused(script)).toBe(hasEnded);
      if (isValid && script.includes(';COMMIT;')) seen[hasEnded ? 'ending' : 'harmless']++;
    });
    try {
      await fc.assert(property, { seed: 11, numRuns: sized(500, 20_000) });
    } finally {
      await session.close();
    }
    expect(Math.min(seen.ending, seen.harmless)).toBeGreaterThan(10);
  }, 300_000);

  // At the full size, a reader that is quadratic in any of them would not finish.
  test('long and hostile texts are read to their end', () => {
    const units = [
      "'",
      "E'\\",
      "E''\n",
      '/*',
      '/*!',
      '$a',
      '$a$',
      '-- \n',
      ';',
      'a ',
      '@ ',
      'BEGIN ATOMIC END ',
    ];
    for (const start of ['SET ', 'CREATE FUNCTION ']) {
      for (const unit of units) {
        const text = start + unit.repeat(sized(60_000, 2_000_000) / unit.length);
        expect(isRefused(`SELECT 1; ${text}`)).toBe(database.rules === mysqlRules && start !== 'SET ');
      }
    }
  });
});

test("MySQL's autocommit can't be changed inside a transaction", () => {
  const changes = ['SET autocommit=0', 'set @a = 1, @@session.AUTOCOMMIT := 1', 'SET @@autocommit = 1'];
  expect(changes.map(mysqlRules.refusedStatement)).toEqual(['SET', 'SET', 'SET']);
  expect(mysqlRules.refusedStatement('SET @was = @@autocommit')).toBeUndefined();
});

test('a huge INSERT is not copied, whatever it holds and whatever follows it', () => {
  const insert = `/* bulk */ INSERT INTO t VALUES ${"(1, 'a;b'), ".repeat(sized(50_000, 1_500_000))}(2, 'c');`;
  const toUpperCase = jest.spyOn(String.prototype, 'toUpperCase');
  const found = [postgresqlRules, mysqlRules, sqliteRules].map(({ refusedStatement }) => [
    refusedStatement(insert),
    refusedStatement(`${insert} COMMIT`),
  ]);
  const tokensCopied = toUpperCase.mock.calls.length;
  toUpperCase.mockRestore();
  expect(found).toEqual(Array(3).fill([undefined, 'COMMIT']));
  expect(tokensCopied).toBe(3);
});
