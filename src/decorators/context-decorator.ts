import { checkType } from '../core/options.js';
import type { AsyncContextManager, Call, Failure } from '../core/protocol.js';
import { freshContextDecorator } from './context-factory.js';
import type { DecoratorFor, StoredDecorator } from './types.js';

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- TypeScript demands this very type of a mixin
type MixinConstructor<Instance = object> = abstract new (...args: any[]) => Instance;

/**
 * A base class for managers that are also decorators.
 *
 * @example
 * class Audit extends ContextDecorator {
 *   constructor(private readonly topic: string) {
 *     super();
 *   }
 *   enter(call?: Call) {
 *     console.log(this.topic, call?.name);
 *   }
 *   exit(failure?: Failure) {
 *     console.log(this.topic, failure ? 'failed' : 'done');
 *   }
 * }
 *
 * class Invoices {
 *   @Audit.decorate('billing')
 *   send(): void {}
 * }
 */
export abstract class ContextDecorator implements AsyncContextManager {
  abstract enter(call?: Call): unknown;
  abstract exit(failure?: Failure, result?: unknown): boolean | void | PromiseLike<boolean | void>;

  /** A decorator that constructs this class from `args` for each call, so that calls share no state. */
  static decorate<T, C, D, Args extends unknown[], Manager extends AsyncContextManager>(
    this: new (...args: Args) => Manager,
    ...args: Args
  ): DecoratorFor<T, C, D, Manager>;
  static decorate(this: unknown, ...args: unknown[]): StoredDecorator {
    return decorate.apply(this as ManagerClass, args);
  }

  /** The same for a class that has a base class already: `class Traced extends ContextDecorator.mixin(Base)`. */
  static mixin<Base extends MixinConstructor>(
    base: Base,
  ): Base & MixinConstructor<ContextDecorator> & Pick<typeof ContextDecorator, 'decorate'>;
  static mixin(base: MixinConstructor): unknown {
    checkType('ContextDecorator.mixin', 'the base class', base, 'function');
    abstract class Mixed extends base {
      static decorate = decorate;
    }
    return Mixed;
  }
}

type ManagerClass = new (...args: unknown[]) => unknown;

function decorate(this: ManagerClass | undefined, ...args: unknown[]): StoredDecorator {
  const title = `@${this?.name ?? 'ContextDecorator'}.decorate`;
  const decorator = freshContextDecorator(title, this, args, () => new (this as ManagerClass)(...args));
  if (typeof this !== 'function')
    throw new TypeError(`${title}: call it on its class, as in Audit.decorate(…).`);
  return decorator;
}
