import { within } from 'context-decorators';
import { Transactions } from 'context-decorators/transactions';

class Notes {
  readonly #where: string;
  constructor(where: string) {
    this.#where = where;
  }
  save(id: string) {
    return `${id} on ${this.#where}`;
  }
  saveAll(ids: string[]) {
    return ids.map((id) => this.save(id)).join();
  }
}

function setUp() {
  const db = new Transactions({ handle: new Notes('plain'), begin: (run) => run(new Notes('transaction')) });
  const notes = db.proxy((handle) => handle);
  const useAll = async () => [
    notes.save('a'),
    ...(await within(db.transaction(), () => [notes.save('b'), notes.saveAll(['c'])])),
  ];
  return { notes, useAll };
}

const REAL = ['a on plain', 'b on transaction', 'c on transaction'];

test('a spy on a db.proxy sees every call, and passes each on to its own transaction', async () => {
  const { notes, useAll } = setUp();
  const spy = jest.spyOn(notes, 'save');
  expect(await useAll()).toEqual(REAL);
  expect(spy.mock.calls).toEqual([['a'], ['b'], ['c']]);
});

test('a stub holds inside a transaction too, until it is restored', async () => {
  const { notes, useAll } = setUp();
  for (let round = 0; round < 2; round++) {
    const stub = jest.spyOn(notes, 'save').mockReturnValue('stub');
    expect(await useAll()).toEqual(['stub', 'stub', 'stub']);
    stub.mockRestore();
    expect(await useAll()).toEqual(REAL);
  }
});

test('a method that is replaced and put back by hand works as before', async () => {
  const { notes, useAll } = setUp();
  const original = Reflect.get(notes, 'save');
  notes.save = () => 'stub';
  expect(await useAll()).toEqual(['stub', 'stub', 'stub']);
  notes.save = original;
  expect(await useAll()).toEqual(REAL);
});

test('a db.proxy can stand in for a function', async () => {
  const clientOn = (where: string) => Object.assign((table: string) => `${table} on ${where}`, { where });
  const db = new Transactions({ handle: clientOn('plain'), begin: (run) => run(clientOn('transaction')) });
  const client = db.proxy((handle) => handle);
  const inside = await within(db.transaction(), () => [client('notes'), client.where]);
  expect([client('notes'), ...inside]).toEqual(['notes on plain', 'notes on transaction', 'transaction']);
  expect(typeof db.proxy(({ where }) => ({ where }))).toBe('object');
});
