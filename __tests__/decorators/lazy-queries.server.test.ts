/** The lazy queries of real libraries, under decorators and `detached`. */
import { detached, locked, timed, within, type StoredDecorator } from 'context-decorators';
import { mongooseDriver } from 'context-decorators/mongodb';
import { pgDriver } from 'context-decorators/postgres';
import { prismaDriver } from 'context-decorators/prisma';
import { transactional, Transactions } from 'context-decorators/transactions';
import { eq } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { pgTable, text } from 'drizzle-orm/pg-core';
import { knex } from 'knex';
import mongoose from 'mongoose';
import { Pool } from 'pg';
import { INSTALL_MS, prismaClient } from '../adapters/prisma/generated-client.js';
import { fail } from '../support/recorder.js';
import { sharedDatabase } from '../support/servers-shared.js';

interface Library<Query extends PromiseLike<unknown>> {
  db: Transactions;
  /** Returns a query that changes what `ids` finds, if it runs as it is. */
  unfinished(): Query;
  refine(query: Query): unknown;
  /** What `ids` finds once that query has run. */
  idsAfter: string[];
  insert(id: string): PromiseLike<unknown>;
  /** Leaves the rows a and b. */
  reset(): Promise<unknown>;
  ids(): Promise<string[]>;
  close(): Promise<unknown>;
}

async function postgres(table: string) {
  const { url } = await sharedDatabase('postgres');
  const pool = new Pool({ connectionString: url });
  await pool.query(`CREATE TABLE ${table} (id text PRIMARY KEY)`);
  return {
    url,
    pool,
    idsAfter: [],
    reset: () => pool.query(`DELETE FROM ${table}; INSERT INTO ${table} VALUES ('a'), ('b')`),
    ids: async () =>
      (await pool.query(`SELECT id FROM ${table} ORDER BY id`)).rows.map(({ id }) => id as string),
    close: () => pool.end(),
  };
}

function suite<Query extends PromiseLike<unknown>>(name: string, open: () => Promise<Library<Query>>) {
  describe(name, () => {
    let library: Library<Query>;
    let logged: jest.SpyInstance;
    beforeAll(async () => {
      library = await open();
      logged = jest.spyOn(console, 'error').mockImplementation();
    }, INSTALL_MS);
    beforeEach(() => library.reset());
    afterAll(() => (logged.mockRestore(), library.close()));

    test.each<[string, StoredDecorator]>([
      ['@timed', timed({ report() {} })],
      ['@locked', locked()],
      ['@transactional', transactional(() => library.db)],
    ])('under a class-level %s, a refined query never runs and a finished one does', async (_, decorator) => {
      @decorator
      class Repository {
        change() {
          return library.unfinished();
        }
      }
      const repository = new Repository();
      const call = repository.change();
      expect(() => library.refine(call)).toThrow(TypeError);
      await expect(call).rejects.toThrow('Repository.change: its caller refined the query');
      expect(await library.ids()).toEqual(['a', 'b']);

      await repository.change();
      expect(await library.ids()).toEqual(library.idsAfter);
    });

    test('a returned query rolls back with the transaction, and a detached one is saved', async () => {
      class Repository {
        @transactional(() => library.db) add(id: string) {
          return library.insert(id);
        }
      }
      const call = within(library.db.transaction(), async () => {
        await new Repository().add('undone');
        await detached(() => library.insert('saved'));
        fail('rolled back');
      });
      await expect(call).rejects.toThrow('rolled back');
      expect(await library.ids()).toEqual(['a', 'b', 'saved']);
    });
  });
}

suite('Knex', async () => {
  const server = await postgres('notes');
  const db = new Transactions(pgDriver(server.pool));
  const sql = knex({ client: 'pg', connectionPool: server.pool });
  return {
    ...server,
    db,
    unfinished: () => sql('notes').del(),
    refine: (query) => query.where({ id: 'a' }),
    insert: (id) => sql('notes').insert({ id }),
  };
});

suite('Drizzle', async () => {
  const server = await postgres('notes');
  const db = new Transactions(pgDriver(server.pool));
  const orm = drizzle({ client: server.pool });
  const notes = pgTable('notes', { id: text() });
  return {
    ...server,
    db,
    unfinished: () => orm.delete(notes),
    refine: (query) => query.where(eq(notes.id, 'a')),
    insert: (id) => orm.insert(notes).values({ id }),
  };
});

suite('Prisma', async () => {
  const server = await postgres('authors');
  const prisma = await prismaClient('7', 'postgresql', server.url);
  return {
    ...server,
    db: new Transactions(prismaDriver(prisma, { database: 'postgresql' })),
    unfinished: () => prisma.author.create({ data: { id: 'c' } }),
    refine: (query) => query.posts(),
    idsAfter: ['a', 'b', 'c'],
    insert: (id) => prisma.author.create({ data: { id } }),
    close: () => prisma.$disconnect().then(server.close),
  };
});

suite('Mongoose', async () => {
  const connection = await mongoose.createConnection((await sharedDatabase('mongodb')).url).asPromise();
  const notes = connection.model('Note', new mongoose.Schema({ _id: String }));
  await notes.init();
  return {
    db: new Transactions(mongooseDriver(connection)),
    unfinished: () => notes.deleteMany(),
    refine: (query) => query.where({ _id: 'a' }),
    idsAfter: [],
    insert: (_id) => notes.updateOne({ _id }, { $setOnInsert: { _id } }, { upsert: true }),
    reset: () => notes.deleteMany().then(() => notes.insertMany([{ _id: 'a' }, { _id: 'b' }])),
    ids: async () => (await notes.find().sort('_id')).map(({ _id }) => String(_id)),
    close: () => connection.close(),
  };
});
