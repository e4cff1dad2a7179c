import { locked, Mutex, timed, withContext } from 'context-decorators';
import type { Transactions } from 'context-decorators/transactions';
import { of } from 'rxjs';
import { plain, typeOf, work } from './given.js';
import {
  atomic,
  byId,
  guarded,
  ignoring,
  named,
  perKey,
  perName,
  stored,
  tagged,
  watched,
} from './library.js';

declare const mutex: Mutex;

@atomic()
export class Orders<Item extends { id: string }, Handle> {
  private readonly region = 'eu';
  constructor(readonly db: Transactions<Handle>) {}

  @atomic({ retries: 3 }) async place(_item: Item): Promise<Item> {
    work();
  }
  @atomic() async find<Row extends object>(row: Row): Promise<Row> {
    return row;
  }
  @atomic() async chain(): Promise<this> {
    return this;
  }

  @perKey(({ self, args }) => {
    typeOf(args).is<[from: string, cents: number]>();
    return self.region + args[0];
  })
  async pay(_from: string, _cents: number) {}
  @perKey(({ args: [item] }) => item.id) async save(_item: Item) {}

  @watched({
    label: ({ self, args: [day] }) => self.region + day.toISOString(),
    report(durationMs, { args }) {
      typeOf(durationMs).is<number>();
      typeOf(args).is<[day: Date]>();
    },
    format: (value) => value,
  })
  total(_day: Date): number {
    work();
  }

  @watched() @watched({ label: 'fixed' }) @named() first(): Item {
    work();
  }
  @named() static create() {}
  @byId() remove(_id: string, _force: boolean) {}
  @ignoring(RangeError, TypeError) parse(): number | undefined {
    work();
  }
  @guarded(mutex) @guarded(mutex, 5) @stored @perName() async print() {}
}

@atomic.onClass({ only: ['place', 'cancel'], inherited: true }, { retries: 1 })
@perKey.onClass({ except: ['cancel'] }, ({ self }) => self.shop)
@timed({ inherited: true, except: ['total'] })
@locked({ inherited: true, only: ['pay'] })
@withContext(() => plain, { inherited: true })
export class ShopOrders extends Orders<{ id: string }, Date> {
  readonly shop: string = 'north';
  async cancel() {}
}

export class Owned<Owner extends { id: string }> {
  constructor(readonly owner: Owner) {}

  @tagged() work() {}
}

export class Refused {
  constructor(readonly db: Transactions) {}

  // @ts-expect-error make the method async
  @atomic() sync() {}
  // @ts-expect-error make the method async
  @guarded(mutex) syncUnderList() {}
  // @ts-expect-error use @whileSubscribed
  @named() live() {
    return of(1);
  }
  // @ts-expect-error This decorator can suppress errors: add undefined to the result type
  @ignoring(RangeError) parse(): number {
    work();
  }
  // @ts-expect-error 'retrys' does not exist
  @atomic({ retrys: 3 }) async misspelt() {}
  // @ts-expect-error Type 'Date' is not assignable
  @perKey(({ args: [day] }) => day) async objectKey(_day: Date) {}
  // @ts-expect-error Expected 1 arguments
  @perKey() async noKey() {}
  // @ts-expect-error This decorator needs a method with other parameters
  @byId() numbered(_id: number) {}
  // @ts-expect-error This decorator needs public members that the class lacks
  @atomic() static async noInstance() {}
}

export class PrivateDatabase {
  constructor(private readonly db: Transactions) {}

  // @ts-expect-error This decorator needs public members that the class lacks
  @atomic() async place() {
    return this.db;
  }
}

// @ts-expect-error This decorator needs public members that the class lacks
@atomic()
export class NoDatabase {
  // @ts-expect-error This decorator needs public members that the class lacks
  @atomic() async place() {}
}

export class OtherDatabase {
  readonly db = new Map();

  // @ts-expect-error This decorator needs public members that the class lacks
  @atomic() async place() {}
}

// @ts-expect-error Type '"plcae"' is not assignable
@named.onClass({ only: ['plcae'] })
export class Misspelt {
  place() {}
}

// @ts-expect-error Unable to resolve signature of class decorator
@named
export class Bare {
  place() {}
}
