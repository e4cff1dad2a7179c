import { deadline, DeadlineError, detached, within } from 'context-decorators';
import { mongoDriver, mongooseDriver } from 'context-decorators/mongodb';
import { Transactions } from 'context-decorators/transactions';
import latest, { type ClientSession, type Connection, type Model } from 'mongoose';
import { isFullRun } from '../../support/size.js';
import { driverContract, mongodb, type Contract } from '../../transactions/contract/index.js';
import { boom, fail } from '../../transactions/support/fixture.js';
import { OPTIONS } from './options.js';

interface Note {
  _id: string;
  text?: string;
  cents?: number;
  tags: string[];
  lines: { text: string }[];
}

const notesOf = (connection: Connection) => connection.models.Note as Model<Note>;
const schemaOf = ({ Schema }: typeof latest) =>
  new Schema<Note>({ _id: String, text: String, cents: Number, tags: [String], lines: [{ text: String }] });

const libraries = { mongoose: latest };
if (isFullRun)
  Object.assign(libraries, { 'the oldest mongoose': jest.requireActual<typeof latest>('mongoose-oldest') });

for (const [name, library] of Object.entries(libraries)) {
  driverContract<Connection & { session?: ClientSession }>(
    name,
    {
      database: mongodb,
      lacks: ['cancel'],
      async connect(url, maxPoolSize) {
        const connection = await library
          .createConnection(url, { ...OPTIONS, readPreference: 'primary', maxPoolSize })
          .asPromise();
        // As in a Nest application, the models are older than the driver.
        const accounts = connection.model('Account', schemaOf(library));
        await connection.model('Note', schemaOf(library)).findOne();
        return {
          driver: mongooseDriver(connection),
          insert: (handle, _id) => notesOf(handle).create([{ _id }], { session: handle.session }),
          add: (_handle, _id, cents) => accounts.updateOne({ _id }, { $inc: { cents } }),
          has: async (handle, _id) => (await notesOf(handle).find({ _id })).length > 0,
          close: () => connection.close(),
        };
      },
      kept: {
        'a model'(connection, _id) {
          const notes = notesOf(connection);
          return () => notes.insertMany([{ _id }]);
        },
        'a query'(connection, _id) {
          const query = notesOf(connection).updateOne({ _id }, { text: '' }, { upsert: true });
          return () => query;
        },
        'a document'(connection, _id) {
          const note = new (notesOf(connection))({ _id });
          return () => note.save();
        },
        'a native collection'(connection, _id) {
          const notes = connection.db?.collection<{ _id: string }>('notes');
          return async () => notes?.insertOne({ _id });
        },
        'a model of useDb'(connection, _id) {
          const notes = connection.useDb(connection.name).model('Note', schemaOf(library));
          return () => notes.bulkWrite([{ insertOne: { document: { _id, tags: [], lines: [] } } }]);
        },
      },
      ownTransaction: (connection, body) =>
        connection.transaction((session) => body({ models: connection.models, session } as never)),
    },
    (contract) => ownCases(contract, library),
  );
}

function ownCases({ scenario, scenarioIf }: Contract, library: typeof latest) {
  const modelOf = (db: Transactions) => notesOf(db.current() as Connection);
  type Document = InstanceType<Model<Note>>;
  const stored = (db: Transactions) => modelOf(db).findById('a').lean();

  const writers: Record<string, (note: Document, notes: Model<Note>) => Promise<unknown>> = {
    save: (note) => note.save(),
    create: (note, notes) => notes.create(note),
    insertMany: (note, notes) => notes.insertMany([note]),
    bulkSave: (note, notes) => notes.bulkSave([note]),
    'save without middleware': (note) => note.save({ middleware: false }),
  };
  for (const [name, writeWith] of Object.entries(writers)) {
    scenario(`a new document whose ${name} was rolled back is new again`, async ({ db, tx, rows }) => {
      const note = new (modelOf(db))({ _id: 'a' });
      await expect(tx(() => writeWith(note, modelOf(db)).then(fail))).rejects.toBe(boom);
      await tx(() => note.save());
      expect([await rows(), note.isNew]).toEqual([['a'], false]);
    });
  }

  for (const name of ['save', 'bulkSave']) {
    scenario(`changes whose ${name} was rolled back are written by the next save`, async ({ db, tx }) => {
      const notes = modelOf(db);
      await notes.create({ _id: 'a', cents: 1, tags: ['old'], lines: [{ text: 'old' }] });
      const note = await notes.findById('a').orFail();
      note.text = note.lines[0].text = 'new';
      note.$inc('cents', 10).tags.push('mine');
      await expect(tx(() => writers[name](note, notes).then(fail))).rejects.toBe(boom);
      await notes.updateOne({ _id: 'a' }, { $inc: { cents: 100 }, $push: { tags: 'theirs' } });
      await note.save();
      const expected = { text: 'new', cents: 111, tags: ['old', 'theirs', 'mine'], lines: [{ text: 'new' }] };
      expect(await stored(db)).toMatchObject(expected);
    });
  }

  scenario('several saves of one document are all undone, and later changes are kept', async ({ db, tx }) => {
    const note = await modelOf(db).create({ _id: 'a' });
    const call = tx(async () => {
      for (const tag of ['one', 'two']) {
        note.tags.push(tag);
        note.set(tag === 'one' ? { text: 'new' } : { cents: 2 });
        await note.save();
      }
      fail();
    });
    await expect(call).rejects.toBe(boom);
    note.tags.push('three');
    await note.save();
    expect(await stored(db)).toMatchObject({ text: 'new', cents: 2, tags: ['one', 'two', 'three'] });
  });

  scenario('a retry after a refused COMMIT writes the document again', async ({ db, observer }) => {
    const note = await modelOf(db).create({ _id: 'a' });
    let attempts = 0;
    await within(db.transaction({ retries: 1 }), async () => {
      await note.set({ text: 'new' }).save();
      if (attempts++ === 0) await observer.abortTransactions?.();
    });
    expect([attempts, (await stored(db))?.text]).toEqual([2, 'new']);
  });

  scenario('a document whose deletion was rolled back can be deleted again', async ({ db, tx, rows }) => {
    const note = await modelOf(db).create({ _id: 'a' });
    await expect(tx(() => note.deleteOne().then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual(['a']);
    await note.deleteOne();
    expect(await rows()).toEqual([]);
  });

  scenario("a schema's concerns give way to the transaction's", async ({ db, tx, rows }) => {
    const options = { writeConcern: { w: 'majority', j: true }, readConcern: { level: 'majority' } } as const;
    const schema = new library.Schema({ _id: String, text: String }, options);
    const notes = (db.current() as Connection).model('Careful', schema, 'notes');
    await notes.init();
    await tx(async () => {
      await notes.create({ _id: 'a' });
      await notes.insertMany([{ _id: 'b' }, { _id: 'c' }]);
      await notes.findOneAndUpdate({ _id: 'a' }, { text: 'new' });
      await notes.findOneAndReplace({ _id: 'b' }, { text: 'new' });
      await notes.findOneAndDelete({ _id: 'c' });
      await notes.updateMany({}, { text: 'newer' });
      await notes.bulkWrite([{ insertOne: { document: { _id: 'd' } } }]);
      const reads = [notes.find(), notes.aggregate().match({}), notes.distinct('_id')];
      for (const read of reads) expect(await read).toHaveLength(3);
      expect([await notes.countDocuments(), await notes.exists({ _id: 'd' })]).toEqual([3, { _id: 'd' }]);
    });
    expect(await rows()).toEqual(['a', 'b', 'd']);
  });

  test('a Mongoose that lacks an unpublished member is refused', () => {
    const connection = new library.Mongoose().connection;
    const model = connection.model('Note', schemaOf(library));
    Object.assign(model, { _middleware: undefined });
    expect(() => mongooseDriver(connection)).toThrow('this version of Mongoose has no _middleware');
  });

  test('a method that a tracer has defined on the connection itself still runs', () => {
    const connection = new library.Mongoose().connection;
    const traced = jest.fn(connection.model.bind(connection));
    Object.defineProperty(connection, 'model', { value: traced, writable: true, configurable: true });
    mongooseDriver(connection);
    connection.model('Note', schemaOf(library).set('autoCreate', false).set('autoIndex', false));
    expect(traced).toHaveBeenCalledTimes(1);
  });

  scenario('a query that detached is given runs outside', async ({ db, tx, rows }) => {
    const upsert = () => modelOf(db).updateOne({ _id: 'a' }, { text: '' }, { upsert: true });
    await expect(tx(() => detached(upsert).then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual(['a']);
  });

  scenarioIf(isFullRun)('a deadline ends the wait for an operation', async ({ db, tx, write, rows }) => {
    let isAnswered = false;
    const timer = setTimeout(() => (isAnswered = true), 3000);
    const slow = () => write('a').then(() => modelOf(db).find({ $where: 'sleep(3000) || true' }));
    await expect(within(deadline(200), () => tx(slow))).rejects.toThrow(DeadlineError);
    clearTimeout(timer);
    expect([isAnswered, await rows()]).toEqual([false, []]);
  });

  scenario('aggregates and cursors see the transaction', async ({ db, tx, write }) => {
    const [aggregate, cursor] = [modelOf(db).aggregate().match({}), modelOf(db).find().batchSize(1).cursor()];
    await tx(async () => {
      await Promise.all(['a', 'b'].map(write));
      const seen: string[] = [];
      await cursor.eachAsync((note) => void seen.push(note._id));
      expect([seen.sort(), (await aggregate).length]).toEqual([['a', 'b'], 2]);
    });
  });

  scenario('a model that is defined in a transaction builds its indexes outside', async ({ db, tx }) => {
    const schema = new library.Schema({ text: { type: String, index: true } });
    const connection = db.current() as Connection;
    await expect(tx(() => connection.model('Late', schema).init().then(fail))).rejects.toBe(boom);
    expect(await connection.models.Late.listIndexes()).toHaveLength(2);
  });

  scenario('an operation that Mongoose would buffer is refused', async ({ db, tx, rows }) => {
    const notes = modelOf(db);
    // So is the collection of a model that was defined while the server was out of reach.
    Object.assign(notes.collection, { buffer: true });
    try {
      for (const write of [() => notes.create({ _id: 'a' }), () => notes.deleteMany().exec()]) {
        await expect(tx<unknown>(write)).rejects.toThrow('not connected');
      }
    } finally {
      Object.assign(notes.collection, { buffer: false });
    }
    expect(await rows()).toEqual([]);
  });

  scenario('the connection may be opened later, and again', async ({ observer, rows }) => {
    const mongoose = new library.Mongoose();
    const db = new Transactions(mongooseDriver(mongoose.connection));
    const notes = mongoose.model('Note', schemaOf(library));
    for (const _id of ['a', 'b']) {
      const note = new notes({ _id });
      const opening = mongoose.connect(observer.url);
      try {
        await expect(within(db.transaction(), () => note.save().then(fail))).rejects.toBe(boom);
        expect(await rows()).not.toContain(_id);
        await within(db.transaction(), () => note.save());
      } finally {
        await opening;
        await mongoose.disconnect();
      }
    }
    expect(await rows()).toEqual(['a', 'b']);
  });

  scenario("a driver on the connection's client shares its transactions", async ({ db, tx }) => {
    const other = new Transactions(mongoDriver((db.current() as Connection).getClient()));
    expect(await tx(() => other.isActive)).toBe(true);
  });
}

test('mongooseDriver names what it expected', () => {
  for (const wrong of [undefined, latest]) {
    expect(() => mongooseDriver(wrong as never)).toThrow(/mongooseDriver.*mongoose\.connection/);
  }
});
