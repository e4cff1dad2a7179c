/** `bind` keeps what the compiler knows about its context. */
import {
  ContextVar,
  detached,
  fromCallback,
  withContext,
  within,
  type ContextManager,
} from 'context-decorators';
import {
  cursor,
  forgiving,
  plain,
  slowEnter,
  socket,
  typeOf,
  work,
  type Cursor,
  type Socket,
} from './given.js';

const text = new ContextVar<string>('text');
const anything = new ContextVar<unknown>('anything');
const runner = fromCallback<string>(async (body) => body('a'));

typeOf(text.get()).is<string>();
typeOf(text.peek()).is<string | undefined>();
typeOf(detached(() => text.get())).is<string>();
typeOf(within(text.provide('a'), (value) => value)).is<string>();
typeOf(within(text.bind(plain), (value) => value)).is<string>();
typeOf(within(text.bind(Promise.resolve(plain)), (value) => value)).is<Promise<string>>();
typeOf(within(text.bind(runner), (value) => value)).is<Promise<string>>();
typeOf(within(anything.bind(slowEnter), (value) => value)).is<Promise<number>>();
typeOf(within(anything.bind(cursor), (value) => value)).is<Cursor>();
typeOf(within(anything.bind(socket), (value) => value)).is<Promise<Socket>>();
typeOf(within(anything.bind(forgiving), () => text.get())).is<string | undefined>();

// @ts-expect-error is not assignable to parameter of type 'string'
text.provide(1);
// @ts-expect-error value doesn't fit the variable
text.bind(slowEnter);

export function bindList<Value>(variable: ContextVar<Value[]>, manager: ContextManager<Value[]>) {
  return variable.bind(manager);
}

export class Orders {
  private readonly source = plain;

  @withContext(({ self }) => text.bind(self.source))
  @withContext(({ args: [id] }) => text.provide(id))
  find(id: string) {
    return id;
  }

  // @ts-expect-error make the method async
  @withContext(() => anything.bind(socket)) sync() {}
  // @ts-expect-error pass a fallback that fits the result
  @withContext(() => anything.bind(forgiving)) count(): number {
    work();
  }
}

declare const lazyRows: () => PromiseLike<string[]> & { where(): void };
typeOf(detached(lazyRows)).is<Promise<string[]>>();
typeOf(detached(async () => 1)).is<Promise<number>>();
export function inBackground<T>(work: () => Promise<T>): Promise<T> {
  return detached(work);
}
export function outside<T>(work: () => T): T {
  return detached(work);
}
