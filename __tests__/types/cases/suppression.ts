/** A manager that can suppress needs `undefined`, or a fallback, that fits the result. */
import { withContext, type ContextManager, type Failure } from 'context-decorators';
import { forgiving, plain, slowForgiving, typeOf, work } from './given.js';

declare const optedOut: ContextManager<void>;
const sometimesTrue = {
  enter() {},
  exit(failure?: Failure) {
    if (failure) return true;
  },
};
const neverTrue = { enter() {}, exit: () => false as const };

type Outcome = { status: 'sent'; id: number } | { status: 'failed' };

export class Accepted<Item> {
  @withContext(() => forgiving) nothing() {}
  @withContext(() => slowForgiving) async nothingLater() {}
  @withContext(() => forgiving) *generator(): Generator<number> {}
  @withContext(() => slowForgiving) async *stream(): AsyncGenerator<Item> {}
  @withContext(() => [optedOut, neverTrue]) certain(): number {
    work();
  }
  @withContext(() => forgiving) optional(): Item | undefined {
    work();
  }
  @withContext(() => forgiving) async optionalLater(): Promise<Item | undefined> {
    work();
  }
  @withContext(() => forgiving, { fallback: () => 0 }) number(): number {
    work();
  }
  @withContext(() => forgiving, { fallback: () => null }) async nullable(): Promise<Item | null> {
    work();
  }
  @withContext(() => forgiving, { fallback: () => [] }) async list(): Promise<Item[]> {
    work();
  }
  @withContext(() => forgiving, { fallback: async () => 0 }) async asyncFallback(): Promise<number> {
    work();
  }
  @withContext(() => forgiving, { fallback: () => 'off' }) literal(): 'on' | 'off' {
    work();
  }
  @withContext(() => forgiving, { fallback: () => ({ status: 'failed' }) }) async union(): Promise<Outcome> {
    work();
  }
  @withContext(() => forgiving, { fallback: () => [0, ''] }) pair(): [number, string] {
    work();
  }
  @withContext(() => forgiving, { fallback: () => work() }) rethrown(): number {
    work();
  }
  @withContext(() => forgiving, { fallback: (_error, { args }) => args[0] }) generic(_item: Item): Item {
    work();
  }

  @withContext(() => forgiving, {
    fallback: (error, { self, args }) => {
      typeOf(error).is<unknown>();
      typeOf(args).is<[id: string]>();
      return self.cached;
    },
  })
  fromTheCall(_id: string): Date {
    work();
  }
  private readonly cached = new Date();
}

export class Refused<Item> {
  // @ts-expect-error pass a fallback that fits the result
  @withContext(() => forgiving) number(): number {
    work();
  }
  // @ts-expect-error or type exit as `boolean | void`
  @withContext(() => sometimesTrue) inferredExit(): number {
    work();
  }
  // @ts-expect-error pass a fallback that fits the result
  @withContext(() => slowForgiving) async later(): Promise<number> {
    work();
  }
  // @ts-expect-error pass a fallback that fits the result
  @withContext(() => [plain, () => forgiving]) listed(): number {
    work();
  }
  // @ts-expect-error pass a fallback that fits the result
  @withContext(async () => [plain, forgiving]) async promisedList(): Promise<number> {
    work();
  }
  // @ts-expect-error pass a fallback that fits the result
  @withContext(() => forgiving, { fallback: () => 'none' }) wrongFallback(): number {
    work();
  }
  // @ts-expect-error pass a fallback that fits the result
  @withContext(() => forgiving, { fallback: async () => 0 }) asyncFallback(): number {
    work();
  }
  // @ts-expect-error pass a fallback that fits the result
  @withContext(() => optedOut, { fallback: () => 'none' }) wrongFallbackForOptedOut(): number {
    work();
  }
  // @ts-expect-error pass a fallback that fits the result
  @withContext(() => forgiving) async generic(): Promise<Item> {
    work();
  }
  // @ts-expect-error pass a fallback that fits the result
  @withContext(() => forgiving, { fallback: (_error, { args }) => args[0] }) wrongGeneric(_item: Item): Date {
    work();
  }
}
