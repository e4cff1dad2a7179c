import { within } from 'context-decorators';
import { createPool } from 'generic-pool';
import initSqlJs, { type Database } from 'sql.js';
import { connection, Users, type Connection } from '../../examples/recipes/pooled-connection.js';
import { Accounts, transaction } from '../../examples/recipes/sqlite-transaction.js';
import { flush } from '../support/gate.js';
import { fail } from '../support/recorder.js';

describe('a SQLite transaction', () => {
  let db: Database;
  const balances = () => db.exec('SELECT cents FROM accounts ORDER BY name')[0].values.flat();

  beforeEach(async () => {
    db = new (await initSqlJs()).Database();
    db.run(`PRAGMA foreign_keys = ON;
      CREATE TABLE accounts (name TEXT PRIMARY KEY, cents INTEGER CHECK (cents >= 0));
      CREATE TABLE cards (owner TEXT REFERENCES accounts DEFERRABLE INITIALLY DEFERRED);
      INSERT INTO accounts VALUES ('ada', 100), ('bob', 0)`);
  });
  afterEach(() => db.close());

  test('commits on success', () => {
    new Accounts(db).transfer('ada', 'bob', 30);
    expect(() => db.run('ROLLBACK')).toThrow('no transaction is active');
    expect(balances()).toEqual([70, 30]);
  });

  test('rolls the first write back when the second fails', () => {
    expect(() => new Accounts(db).transfer('ada', 'bob', 101)).toThrow('CHECK constraint failed');
    expect(balances()).toEqual([100, 0]);
  });

  test('rolls back when the commit itself fails', () => {
    const write = () => db.run("UPDATE accounts SET cents = 1; INSERT INTO cards VALUES ('nobody')");
    expect(() => within(transaction(db), write)).toThrow('FOREIGN KEY constraint failed');
    expect(balances()).toEqual([100, 0]);
  });
});

test('each call has one pooled connection to itself, and gives it back however it ends', async () => {
  const usersByConnection: unknown[][] = [];
  const create = async (): Promise<Connection> => {
    const users: unknown[] = [];
    usersByConnection.push(users);
    return {
      async query(_sql, values) {
        await flush();
        if (values[0] === '') fail('empty name');
        users.push(values.at(-1));
      },
    };
  };
  const pool = createPool({ create, destroy: async () => {} }, { max: 2 });

  const names = ['a', '', 'c', '', 'e', 'f'];
  const outcomes = await Promise.allSettled(names.map((name, id) => new Users(pool).rename(id, name)));

  expect(outcomes.map(({ status }) => status === 'fulfilled')).toEqual(names.map(Boolean));
  expect(usersByConnection).toHaveLength(2);
  // The two queries of a call stand side by side on one connection.
  expect(usersByConnection.flat().join('').match(/../g)?.sort()).toEqual(['00', '22', '44', '55']);
  expect([pool.borrowed, connection.peek()]).toEqual([0, undefined]);
  await pool.drain();
  await pool.clear();
});
