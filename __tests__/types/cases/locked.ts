import {
  leader,
  limited,
  lock,
  locked,
  Mutex,
  ReadWriteLock,
  Semaphore,
  withContext,
  within,
  type LockProvider,
} from 'context-decorators';
import { of } from 'rxjs';
import { typeOf, work } from './given.js';

declare const count: () => number;
declare const provider: LockProvider;
declare const choice: 'wait' | 'skip';

typeOf(within(lock(['a', 7, 7n]), count)).is<Promise<number>>();
typeOf(within(new Mutex().hold(), count)).is<Promise<number>>();
typeOf(within(new ReadWriteLock().read({ timeoutMs: 5 }), count)).is<Promise<number>>();
typeOf(within(new Semaphore(2).hold({ weight: 2 }), count)).is<Promise<number>>();
// @ts-expect-error 'weight' does not exist
new Mutex().hold({ weight: 2 });
// @ts-expect-error read-only property
new Semaphore(2).available = 3;
// @ts-expect-error Type '"skip"' is not assignable
lock('a', { ifBusy: 'skip' });

@locked({ key: 'all', only: ['plain'] })
export class Accepted<Item extends { id: string }> {
  constructor(private readonly locks: LockProvider) {}

  @locked() async plain(): Promise<Item> {
    work();
  }
  @locked({ key: ({ args: [from, to] }) => [from, to], provider: ({ self }) => self.locks })
  async transfer(_from: string, _to: number) {}
  @locked({ key: async ({ args: [item] }) => item.id }) async save(_item: Item) {}
  @locked({ key: 7n, ifBusy: 'throw' }) async count(): Promise<number> {
    work();
  }
  @locked({ ifBusy: 'skip' }) async sweep() {}
  @locked({ key: ({ args: [id] }) => id, ifBusy: 'skip' }) async refresh(
    _id: string,
  ): Promise<Item | undefined> {
    work();
  }
  @locked() async *stream() {}
  @locked({ minHoldMs: 5, maxHoldMs: 50 }) async bounded() {}
  @limited({ permits: 2, key: ({ args: [item] }) => item.id }) async render(_item: Item) {}
  @limited({ permits: 2, ifBusy: 'skip' }) async prefetch() {}
  @limited({ permits: 2, key: 'k', provider: ({ self }) => self.locks }) async call() {}
  @locked({ key: 'k', mode: 'read' }) async read() {}
  @leader({ key: ({ args: [shard] }) => shard, provider: ({ self }) => self.locks })
  async relay(_shard: number) {}
}

export class Refused {
  private readonly mutex = new Mutex();

  // @ts-expect-error make the method async
  @locked() sync() {}
  // @ts-expect-error make the method async
  @withContext(({ self }) => self.mutex.hold()) held() {}
  // @ts-expect-error use @whileSubscribed
  @locked() observable() {
    return of(1);
  }
  // @ts-expect-error A skipped call gives undefined: add that to the result type
  @locked({ ifBusy: 'skip' }) async skipped(): Promise<number> {
    work();
  }
  // @ts-expect-error A skipped call gives undefined
  @locked({ key: ({ name }) => name, ifBusy: choice }) async maybeSkipped(): Promise<number> {
    work();
  }
  // @ts-expect-error make the method async
  @limited({ permits: 2 }) syncLimited() {}
  // @ts-expect-error 'permits' is missing
  @limited({ timeoutMs: 5 }) async unlimited() {}
  // @ts-expect-error A skipped call gives undefined
  @limited({ permits: 2, ifBusy: 'skip' }) async skippedLimited(): Promise<number> {
    work();
  }
  // @ts-expect-error 'provider' is missing
  @leader({ key: 'k' }) async alone() {}
  // @ts-expect-error A leader that is stopped returns undefined
  @leader({ key: 'k', provider }) async counting(): Promise<number> {
    work();
  }
  // @ts-expect-error Type 'Date' is not assignable
  @locked({ key: ({ args: [day] }) => day }) async objectKey(_day: Date) {}
  // @ts-expect-error Type 'undefined' is not assignable
  @locked({ key: ({ args: [id] }) => id }) async optionalKey(_id?: string) {}
}
