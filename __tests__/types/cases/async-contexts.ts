/** An async context goes only on a method that can give a promise. */
import { fromCallback, withContext, type AsyncContextManager, type ContextManager } from 'context-decorators';
import { cursor, plain, slowEnter, slowExit, socket, work } from './given.js';

declare const declaredSync: ContextManager<string>;
declare const declaredAsync: AsyncContextManager<string>;
declare const bothDisposals: Disposable & AsyncDisposable;
declare const untyped: ReturnType<typeof JSON.parse>;
const syncRunner = fromCallback((body) => body());
const asyncRunner = fromCallback(async (body) => body());

export class Accepted {
  @withContext(() => [plain, cursor, declaredSync, syncRunner, () => plain]) sync() {}
  @withContext(() => []) emptyList() {}
  // eslint-disable-next-line @typescript-eslint/no-unsafe-return -- that is the case
  @withContext(() => untyped) unchecked(): number {
    work();
  }

  @withContext(() => slowEnter)
  @withContext(() => [plain, slowExit, socket, asyncRunner, () => Promise.resolve(cursor)])
  @withContext(async () => plain)
  @withContext(async () => [plain, cursor])
  async later() {}

  @withContext(() => slowEnter) thenable(): PromiseLike<number> {
    work();
  }
  @withContext(() => slowEnter) eitherWay(): boolean | Promise<boolean> {
    work();
  }
  @withContext(() => slowEnter) async *stream() {}
}

export class Refused<Item> {
  // @ts-expect-error make the method async
  @withContext(() => slowEnter) enter() {}
  // @ts-expect-error make the method async
  @withContext(() => slowExit) exit() {}
  // @ts-expect-error make the method async
  @withContext(() => declaredAsync) declared() {}
  // @ts-expect-error make the method async
  @withContext(() => socket) disposable() {}
  // @ts-expect-error make the method async
  @withContext(() => bothDisposals) asyncDisposalWins() {}
  // @ts-expect-error make the method async
  @withContext(() => asyncRunner) runner() {}
  // @ts-expect-error make the method async
  @withContext(async () => plain) promised() {}
  // @ts-expect-error make the method async
  @withContext(({ name }) => (name ? plain : slowEnter)) sometimes() {}
  // @ts-expect-error make the method async
  @withContext(({ name }) => (name ? declaredSync : declaredAsync)) sometimesDeclared() {}
  // @ts-expect-error make the method async
  @withContext(() => [plain, slowEnter]) listed() {}
  // @ts-expect-error make the method async
  @withContext(() => [cursor, () => Promise.resolve(cursor)]) listedLazily() {}
  // @ts-expect-error make the method async
  @withContext(() => slowEnter) *generator() {}
  // @ts-expect-error make the method async
  @withContext(() => slowEnter) static onTheClass() {}
  // @ts-expect-error make the method async
  @withContext(() => slowEnter) iterable(): AsyncIterable<number> {
    work();
  }
  // @ts-expect-error make the method async
  @withContext(() => slowEnter) generic(): Item {
    work();
  }
  // @ts-expect-error make the method async
  @withContext(() => slowEnter) genericList(): Item[] {
    work();
  }
  // @ts-expect-error make the method async
  @withContext(() => slowEnter) chain(): this {
    work();
  }
}

export class NoContext {
  // @ts-expect-error Type 'number' is not assignable
  @withContext(() => 42) async number() {}
  // @ts-expect-error is not assignable to parameter of type '(call:
  @withContext(plain) async manager() {}
  // @ts-expect-error Promise<Cursor>
  @withContext(() => [plain, Promise.resolve(cursor)]) async startedPromise() {}
}
