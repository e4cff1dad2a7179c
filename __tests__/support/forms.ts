/** Every way to put several managers around one body. All of them must behave as nested blocks. */
import {
  AsyncExitStack,
  ExitStack,
  withContext,
  within,
  wrap,
  type AsyncContextManager,
  type Context,
  type ContextManager,
  type StoredDecorator,
} from 'context-decorators';
import { chainOf } from './behaviours.js';

type Make = () => Context;
type Body = () => unknown;

export interface Form {
  name: string;
  run(makers: Make[], body: Body): unknown;
  isStack?: boolean;
  /** It gives a promise whatever the managers and the body are. */
  isAsync?: boolean;
  /** It takes only sync managers and a sync body. */
  isSyncOnly?: boolean;
}

/** Does what writing one `@withContext` for each maker does, in the dialect of the file that uses it. */
function stacked(makers: Make[]): StoredDecorator {
  const decorators = makers.map((make): StoredDecorator => withContext(make));
  return (target, context, descriptor) => {
    const method = decorators.reduceRight<unknown>(
      (current, decorate) =>
        (decorate as (...args: unknown[]) => unknown)(current, context, descriptor) ?? current,
      target,
    );
    return (descriptor ? undefined : method) as undefined;
  };
}

function nested([make, ...rest]: Make[], body: Body): unknown {
  return within(make(), () => (rest.length > 0 ? nested(rest, body) : body()));
}

export const FORMS: Form[] = [
  { name: 'nested within', run: nested },
  { name: 'a within list', run: (makers, body) => within(makers, body) },
  { name: 'wrap with a list', run: (makers, body) => wrap(() => makers, body)() },
  {
    name: 'an ExitStack',
    isStack: true,
    isSyncOnly: true,
    run: (makers, body) =>
      within(new ExitStack(), (stack) => {
        for (const make of makers) stack.enterContext(make() as ContextManager);
        return body();
      }),
  },
  {
    name: 'an AsyncExitStack',
    isStack: true,
    isAsync: true,
    run: (makers, body) =>
      within(new AsyncExitStack(), async (stack) => {
        for (const make of makers) await stack.enterContext(make() as AsyncContextManager);
        return body();
      }),
  },
  {
    name: 'decorators stacked on an ordinary method',
    run(makers, body) {
      class Service {
        @stacked(makers)
        work() {
          return body();
        }
      }
      return new Service().work();
    },
  },
  {
    name: 'decorators stacked on an async method',
    isAsync: true,
    run(makers, body) {
      class Service {
        @stacked(makers)
        async work() {
          return body();
        }
      }
      return new Service().work();
    },
  },
  {
    name: 'decorators stacked on a generator',
    isSyncOnly: true,
    run(makers, body) {
      class Service {
        @stacked(makers)
        *work() {
          return body();
        }
      }
      return new Service().work().next().value;
    },
  },
  {
    name: 'a list around an async generator',
    isAsync: true,
    async run(makers, body) {
      const work = wrap(
        () => makers,
        async function* () {
          return await body();
        },
      );
      return (await work().next()).value;
    },
  },
];

/** How `action` ended, and whether that took a promise. */
export async function endingOf(action: () => unknown) {
  let isAsync = false;
  try {
    const result = action();
    isAsync = result instanceof Promise;
    return { ending: { returns: await result }, isAsync };
  } catch (error) {
    return { ending: { throws: chainOf(error) }, isAsync };
  }
}
