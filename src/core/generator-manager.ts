import { chain } from './error-chain.js';
import { ContextError, expected, nameOf, reused } from './misuse.js';
import type { AsyncContextManager, Call, Failure } from './protocol.js';
import { isDownleveled, kindOf } from './kinds.js';
import { adopt, isThenable } from './thenable.js';

type Setup = (...args: never[]) => unknown;

/** Turns one run of a generator function into a manager: the body runs at its `yield`. */
export function generatorManager(setup: Setup, self: unknown, args: unknown[]): AsyncContextManager {
  const generator: unknown = Reflect.apply(setup, self, args);
  const kind = kindOf(generator);
  if (kind === 'Generator') return new GeneratorManager(generator as Generator, setup);
  if (kind === 'AsyncGenerator' || isDownleveled(generator))
    return new AsyncGeneratorManager(generator as AsyncGenerator, setup);
  throw expected(
    'contextManager',
    'its function to return a generator',
    generator,
    'Declare it as function*.',
  );
}

abstract class SingleUse {
  private isUsed = false;
  private call: Call | undefined;

  constructor(private readonly setup: Setup) {}

  protected claim(call: Call | undefined): void {
    if (this.isUsed) throw reused('generator', call);
    this.isUsed = true;
    this.call = call;
  }

  protected yielded(step: IteratorResult<unknown>): unknown {
    if (step.done) throw this.misuse("didn't yield");
    return step.value;
  }

  protected misuse(what: string): ContextError {
    const generator = this.setup.name ? `the generator ${this.setup.name}` : 'the generator';
    return new ContextError(
      `${nameOf(this.call, 'contextManager')}: ${generator} ${what}. Yield exactly once.`,
    );
  }
}

class GeneratorManager extends SingleUse {
  constructor(
    private readonly generator: Generator,
    setup: Setup,
  ) {
    super(setup);
  }

  enter(call?: Call): unknown {
    this.claim(call);
    const value = this.yielded(this.generator.next());
    return isThenable(value) ? this.awaitYielded(value) : value;
  }

  exit(failure?: Failure): boolean {
    let step: IteratorResult<unknown>;
    try {
      step = failure ? this.generator.throw(failure.error) : this.generator.next();
    } catch (error) {
      return passedThrough(error, failure);
    }
    if (step.done) return failure !== undefined;
    const misuse = this.misuse('yielded twice');
    try {
      this.generator.return(undefined);
    } catch (error) {
      throw chain(error, misuse);
    }
    throw misuse;
  }

  /** A rejection counts as a failed `enter`, so no exit will come, yet the generator has cleanup to do. */
  private awaitYielded(value: PromiseLike<unknown>): Promise<unknown> {
    return adopt(value).catch((error: unknown) => {
      try {
        this.exit({ error });
      } catch (later) {
        throw chain(later, error);
      }
      throw error;
    });
  }
}

class AsyncGeneratorManager extends SingleUse {
  constructor(
    private readonly generator: AsyncGenerator,
    setup: Setup,
  ) {
    super(setup);
  }

  async enter(call?: Call): Promise<unknown> {
    this.claim(call);
    return this.yielded(await this.generator.next());
  }

  async exit(failure?: Failure): Promise<boolean> {
    let step: IteratorResult<unknown>;
    try {
      step = await (failure ? this.generator.throw(failure.error) : this.generator.next());
    } catch (error) {
      return passedThrough(error, failure);
    }
    if (step.done) return failure !== undefined;
    const misuse = this.misuse('yielded twice');
    throw await this.generator.return(undefined).then(
      () => misuse,
      (error: unknown) => chain(error, misuse),
    );
  }
}

/** An exit throws only an error of its own. The body's, when it comes back out of the generator, is not suppressed. */
function passedThrough(error: unknown, failure: Failure | undefined): false {
  if (failure && Object.is(error, failure.error)) return false;
  throw error;
}
