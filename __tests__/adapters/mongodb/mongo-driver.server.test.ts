import { ContextVar, detached, lock, within } from 'context-decorators';
import { mongoDriver } from 'context-decorators/mongodb';
import { TransactionEndedError, Transactions } from 'context-decorators/transactions';
import * as latest from 'mongodb';
import type { Collection, MongoClient } from 'mongodb';
import { gate } from '../../support/gate.js';
import { isFullRun } from '../../support/size.js';
import { driverContract, mongodb, type Contract } from '../../transactions/contract/index.js';
import { boom, fail, ignore } from '../../transactions/support/fixture.js';
import { OPTIONS } from './options.js';

type Note = { _id: string; cents?: number };

const notesOf = (client: MongoClient) => client.db().collection<Note>('notes');
const ESCAPES = "can't take part in the transaction";

const libraries = { mongodb: latest };
if (isFullRun)
  Object.assign(libraries, { 'the oldest mongodb': jest.requireActual<typeof latest>('mongodb-oldest') });

for (const [name, library] of Object.entries(libraries)) {
  driverContract<MongoClient>(
    name,
    {
      database: mongodb,
      lacks: ['cancel'],
      async connect(url, maxPoolSize) {
        const client = await library.MongoClient.connect(url, { ...OPTIONS, maxPoolSize });
        const { activeSessions } = Reflect.get(client, 's') as { activeSessions: Set<{ explicit: boolean }> };
        return {
          driver: mongoDriver(client),
          insert: (handle, _id) => notesOf(handle).insertOne({ _id }),
          add: (handle, _id, cents) =>
            handle.db().collection<Note>('accounts').updateOne({ _id }, { $inc: { cents } }),
          has: async (handle, _id) => (await notesOf(handle).find({ _id }).toArray()).length > 0,
          isIdle: () => ![...activeSessions].some(({ explicit }) => explicit),
          close: () => client.close(),
        };
      },
      kept: {
        'the client': (client, _id) => () => notesOf(client).insertOne({ _id }),
        'a Db'(client, _id) {
          const database = client.db();
          return () => database.command({ insert: 'notes', documents: [{ _id }] });
        },
        'a collection'(client, _id) {
          const notes = notesOf(client);
          return () => notes.insertMany([{ _id }]);
        },
        'a bulk operation'(client, _id) {
          const bulk = notesOf(client).initializeUnorderedBulkOp().insert({ _id });
          return () => bulk.execute();
        },
      },
      ownTransaction: (client, body) =>
        client.withSession((session) =>
          session.withTransaction(() => {
            // Outside our transactions only an operation that names the session takes part.
            const collection = (): Partial<Collection<Note>> => ({
              insertOne: (note) => notesOf(client).insertOne(note, { session }),
            });
            return body({ db: () => ({ collection }) } as unknown as MongoClient);
          }),
        ),
    },
    (contract) => ownCases(contract, library),
  );
}

function ownCases({ scenario }: Contract, library: typeof latest) {
  const clientOf = (db: Transactions) => db.current() as MongoClient;

  scenario('each kind of operation takes part', async ({ db, tx, write, rows }) => {
    const client = clientOf(db);
    const notes = notesOf(client);
    const ids = async () => (await notes.distinct('_id')).join('');
    await Promise.all(['a', 'b', 'c'].map(write));
    const set = { $set: { cents: 1 } };
    const call = tx(async () => {
      await notes.deleteOne({ _id: 'a' });
      await notes.findOneAndDelete({ _id: 'b' });
      await notes.deleteMany();
      await notes.updateOne({ _id: 'd' }, set, { upsert: true });
      await notes.updateMany({ _id: 'e' }, set, { upsert: true });
      await notes.replaceOne({ _id: 'f' }, {}, { upsert: true });
      await notes.findOneAndUpdate({ _id: 'g' }, set, { upsert: true });
      await notes.findOneAndReplace({ _id: 'h' }, {}, { upsert: true });
      await notes.bulkWrite([{ insertOne: { document: { _id: 'i' } } }]);
      await notes.initializeOrderedBulkOp().insert({ _id: 'j' }).execute();
      expect([await ids(), await detached(ids)]).toEqual(['defghij', 'abc']);
      expect([await notes.countDocuments(), await notes.findOne({ _id: 'f' })]).toEqual([7, { _id: 'f' }]);
      if ('bulkWrite' in client) {
        await client.bulkWrite<Record<string, Note>>([
          { name: 'insertOne', namespace: notes.namespace, document: { _id: 'k' } },
        ]);
      }
      await (await client.db().createCollection('made')).createIndex({ cents: 1 });
      fail();
    });
    await expect(call).rejects.toBe(boom);
    expect([await rows(), await client.db().listCollections({ name: 'made' }).toArray()]).toEqual([
      ['a', 'b', 'c'],
      [],
    ]);
  });

  scenario('a cursor belongs to the transaction of its first read', async ({ db, tx, write }) => {
    const notes = notesOf(clientOf(db));
    const [found, original] = [notes.find().batchSize(1), notes.find()];
    const others = [
      original.clone(),
      notes.aggregate([], { batchSize: 1 }),
      clientOf(db).db().runCursorCommand({ find: 'notes', batchSize: 1 }),
    ];
    const halfRead = await tx(async () => {
      await Promise.all(['a', 'b', 'c'].map(write));
      for (const cursor of [found, ...others]) expect(await cursor.toArray()).toHaveLength(3);
      const cursor = notes.find().batchSize(1);
      await cursor.next();
      return cursor;
    });
    await expect(halfRead.next()).rejects.toThrow(TransactionEndedError);

    found.rewind();
    await found.next();
    expect(await tx(() => write('d').then(() => found.toArray()))).toEqual([{ _id: 'b' }, { _id: 'c' }]);
  });

  scenario("what can't take part is refused, and the transaction goes on", async (fixture) => {
    const { db, tx, write, rows } = fixture;
    const client = clientOf(db);
    await tx(async () => {
      await write('a');
      await expect(notesOf(client).drop()).rejects.toThrow(ESCAPES);
      await expect(notesOf(client).estimatedDocumentCount()).rejects.toThrow(ESCAPES);
      await expect(client.db('admin').command({ commitTransaction: 1 })).rejects.toThrow("can't be sent");
      expect(() => notesOf(client).watch()).toThrow('change stream');
      await client.withSession(async (session) => {
        expect(() => session.startTransaction()).toThrow('no savepoints');
      });
    });
    expect(await rows()).toEqual(['a']);
    await expect(tx(ignore, { isolation: 'serializable' })).rejects.toThrow('no serializable');
    await tx(() => write('b'), { isolation: 'repeatable read' });
  });

  scenario('a collection that is older than the driver never writes outside', async ({ observer, rows }) => {
    const client = new library.MongoClient(observer.url);
    const [early, session] = [notesOf(client), client.startSession()];
    const db = new Transactions(mongoDriver(client));
    try {
      await within(db.transaction(), async () => {
        await expect(early.insertOne({ _id: 'a' })).rejects.toThrow(ESCAPES);
        await expect(early.insertMany([{ _id: 'a' }])).rejects.toThrow(ESCAPES);
        const named = client.withSession((session) => early.insertOne({ _id: 'a' }, { session }));
        await expect(named).rejects.toThrow(ESCAPES);
        await expect(early.insertOne({ _id: 'a' }, { session })).rejects.toThrow(ESCAPES);
        expect(() => session.startTransaction()).toThrow('no savepoints');
        await notesOf(client).insertOne({ _id: 'b' });
        expect(await early.find().toArray()).toEqual([{ _id: 'b' }]);
        await expect(early.find({}, { session }).toArray()).rejects.toThrow(ESCAPES);
      });
      expect(await rows()).toEqual(['b']);
    } finally {
      await client.close();
    }
  });

  scenario("a client's events carry no context, but a command's carry its caller's", async ({ observer }) => {
    const client = new library.MongoClient(observer.url, {
      monitorCommands: true,
      heartbeatFrequencyMS: 500,
    });
    const request = new ContextVar<string>('request');
    const seenAt = (event: 'connectionReady' | 'serverHeartbeatStarted' | 'commandSucceeded') =>
      new Promise((resolve) => client.once(event, () => resolve(request.peek())));
    mongoDriver(client);
    const seen = [seenAt('connectionReady'), seenAt('serverHeartbeatStarted'), seenAt('commandSucceeded')];
    try {
      await within(request.provide('first'), () => notesOf(client).findOne());
      expect(await Promise.all(seen)).toEqual([undefined, undefined, 'first']);
    } finally {
      await client.close();
    }
  });

  test.each(['_initialize', 'explicit', 'snapshotEnabled', 'activeSessions'])(
    'a client without %s is refused',
    (member) => {
      const client = new library.MongoClient('mongodb://127.0.0.1:1');
      const [session, cursor] = [client.startSession({ explicit: false } as object), notesOf(client).find()];
      for (const each of [session, cursor, Reflect.get(client, 's') as object]) {
        if (member in each) Object.defineProperty(each, member, { value: undefined });
      }
      const aggregate = () => cursor;
      Object.assign(client, { startSession: () => session, db: () => ({ aggregate }) });
      expect(() => mongoDriver(client)).toThrow(`this version of mongodb has no ${member},`);
    },
  );

  scenario('a seat is not booked twice from a snapshot that is older than its lock', async (fixture) => {
    const { db, tx, write, rows } = fixture;
    const notes = notesOf(clientOf(db));
    const bookIfFree = async (name: string) => {
      if ((await notes.countDocuments()) === 0) await write(name);
    };
    const haveRead = [gate(), gate()];
    const late = ['ann', 'bob'].map((name, index) =>
      tx(async () => {
        // Any first operation takes the snapshot, a write too.
        await (index === 0 ? notes.findOne() : notes.deleteOne({ _id: 'nobody' }));
        haveRead[index].open();
        await Promise.all(haveRead);
        await within(lock('seat'), () => bookIfFree(name));
      }),
    );
    await Promise.all(late.map((call) => expect(call).rejects.toThrow('snapshot')));
    await Promise.all(['ann', 'bob'].map((name) => tx(() => within(lock('seat'), () => bookIfFree(name)))));
    expect(await rows()).toHaveLength(1);
  });

  scenario('withTransaction joins ours, and its caught failure fails the whole', async (fixture) => {
    const { db, tx, write, rows } = fixture;
    const own = (body: () => Promise<unknown>) =>
      clientOf(db).withSession((session) => session.withTransaction(body));
    expect(await tx(() => own(() => write('a').then(() => 7)))).toBe(7);
    await expect(tx(() => own(() => write('b').then(fail)).catch(ignore))).rejects.toThrow('rolled back');
    expect(await rows()).toEqual(['a']);
  });

  scenario('a session with a transaction of its own is refused inside ours', async ({ db, tx }) => {
    const notes = notesOf(clientOf(db));
    await clientOf(db).withSession((session) =>
      session.withTransaction(() =>
        tx(async () => {
          await expect(notes.insertOne({ _id: 'a' }, { session })).rejects.toThrow('of its own');
          await expect(notes.find({}, { session }).next()).rejects.toThrow('of its own');
        }),
      ),
    );
  });

  scenario(
    'a lost answer to the first operation leaves no transaction on the server',
    async ({ network, observer, tx, write }) => {
      network.cutWhen((request) => (request.includes('startTransaction') ? 'reply' : undefined));
      await expect(tx(() => write('a'))).rejects.toThrow();
      expect(await observer.isIdle()).toBe(true);
    },
    { poolSize: 4 },
  );

  scenario('two drivers on one client share their transactions', async ({ db, tx }) => {
    const other = new Transactions(mongoDriver(clientOf(db)));
    expect(await tx(() => other.isActive)).toBe(true);
  });
}

test('mongoDriver names what it expected', () => {
  const client = new latest.MongoClient('mongodb://127.0.0.1');
  for (const wrong of [undefined, 'mongodb://127.0.0.1', client.db()]) {
    expect(() => mongoDriver(wrong as never)).toThrow(/mongoDriver.*a MongoClient/);
  }
});
