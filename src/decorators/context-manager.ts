import { chain } from '../core/error-chain.js';
import { isAsyncFunction, isDownleveled, kindOf } from '../core/kinds.js';
import { ContextError, expected, nameOf, reused } from '../core/misuse.js';
import type { AsyncContextManager, Call, ContextManager, Failure } from '../core/protocol.js';
import { adopt, drive, isThenable, type Steps } from '../core/thenable.js';
import { contextFactory, type ContextFactory } from './context-factory.js';

/**
 * Makes a factory of managers from a generator function that yields once. The body runs at the `yield`, and
 * its error is thrown in there: catching it suppresses it, and cleanup belongs in `finally`.
 *
 * @example
 * const group = contextManager(function* (title: string) {
 *   console.group(title);
 *   try {
 *     yield;
 *   } finally {
 *     console.groupEnd();
 *   }
 * });
 * within(group('Import'), () => console.log('indented'));
 */
export function contextManager<Args extends unknown[], Value>(
  setup: (...args: Args) => Generator<Value, unknown, undefined>,
): ContextFactory<Args, ContextManager<Value>>;
export function contextManager<Args extends unknown[], Value>(
  setup: (...args: Args) => AsyncGenerator<Value, unknown, undefined>,
): ContextFactory<Args, AsyncContextManager<Value>>;
export function contextManager(setup: (...args: never[]) => unknown): unknown {
  const fix = 'Declare it as function* or async function*.';
  if (typeof setup !== 'function' || isAsyncFunction(setup))
    throw expected('contextManager', 'a generator function', setup, fix);
  const { name, length } = setup;
  const factory = contextFactory(name || 'contextManager(…)', function (this: unknown, ...args) {
    const generator = Reflect.apply(setup, this, args) as Generator;
    const kind = kindOf(generator);
    if (kind === 'Generator') return new GeneratorManager(generator, name);
    if (kind === 'AsyncGenerator' || isDownleveled(generator))
      return new AsyncGeneratorManager(generator, name);
    throw expected(
      'contextManager',
      'its function to return a generator',
      generator,
      'Declare it as function*.',
    );
  });
  return Object.defineProperties(factory, { name: { value: name }, length: { value: length } });
}

type GeneratorStep = IteratorResult<unknown>;
type Verdict = boolean | Promise<boolean>;

/** One run of a generator function as a manager. With an async generator, each step is a promise. */
class GeneratorManager {
  private isUsed = false;
  private call: Call | undefined;

  constructor(
    private readonly generator: Generator | AsyncGenerator,
    private readonly name: string,
  ) {}

  enter(call?: Call): unknown {
    const value = this.yielded(this.start(call) as GeneratorStep);
    return isThenable(value) ? this.awaitYielded(value) : value;
  }

  exit(failure?: Failure): Verdict {
    let step: GeneratorStep;
    try {
      step = this.resume(failure) as GeneratorStep;
    } catch (error) {
      return passedThrough(error, failure);
    }
    return this.verdict(step, failure);
  }

  protected start(call: Call | undefined): GeneratorStep | Promise<GeneratorStep> {
    if (this.isUsed) throw reused('generator', call);
    this.isUsed = true;
    this.call = call;
    return this.generator.next();
  }

  protected resume(failure: Failure | undefined): GeneratorStep | Promise<GeneratorStep> {
    return failure ? this.generator.throw(failure.error) : this.generator.next();
  }

  protected yielded(step: GeneratorStep): unknown {
    if (step.done) throw this.misuse("didn't yield");
    return step.value;
  }

  /** A generator that finishes after a failure was thrown into it has caught that failure. */
  protected verdict(step: GeneratorStep, failure: Failure | undefined): Verdict {
    return step.done ? failure !== undefined : drive(this.refuseSecondYield());
  }

  private *refuseSecondYield(): Steps<never> {
    const misuse = this.misuse('yielded twice');
    try {
      yield this.generator.return(undefined);
    } catch (error) {
      throw chain(error, misuse);
    }
    throw misuse;
  }

  /** If the yielded promise rejects, `enter` has failed and nobody will call `exit`. So run the generator's cleanup here. */
  private awaitYielded(value: PromiseLike<unknown>): Promise<unknown> {
    return adopt(value).catch((error: unknown) => {
      try {
        void this.exit({ error });
      } catch (later) {
        throw chain(later, error);
      }
      throw error;
    });
  }

  private misuse(what: string): ContextError {
    const generator = this.name ? `the generator ${this.name}` : 'the generator';
    return new ContextError(
      `${nameOf(this.call, 'contextManager')}: ${generator} ${what}. Yield exactly once.`,
    );
  }
}

class AsyncGeneratorManager extends GeneratorManager {
  override async enter(call?: Call): Promise<unknown> {
    return this.yielded(await this.start(call));
  }

  override async exit(failure?: Failure): Promise<boolean> {
    return adopt(this.resume(failure) as Promise<GeneratorStep>).then(
      (step) => this.verdict(step, failure),
      (error: unknown) => passedThrough(error, failure),
    );
  }
}

/** If the generator rethrew the body's error, the exit just doesn't suppress it. Any other error is the exit's own. */
function passedThrough(error: unknown, failure: Failure | undefined): false {
  if (failure && Object.is(error, failure.error)) return false;
  throw error;
}
