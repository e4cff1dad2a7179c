import { isPromised, isRunner, openersOf, SyncOnly, toManager } from './contexts.js';
import { nameOf } from './misuse.js';
import type { Call } from './protocol.js';
import { drive, started, type Steps } from './thenable.js';
import { Exits, unwind, type Outcome } from './unwind.js';

/** A `Call` carries its held contexts under this key, so that a manager finds them even if another wraps it. */
const HELD: unique symbol = Symbol.for('context-decorators.held');

export function heldContextsOf(call: Call | undefined): HeldContexts | undefined {
  return (call as { [HELD]?: HeldContexts } | undefined)?.[HELD];
}

/** Contexts that stay entered while their body runs in steps, as a generator or a subscription does. */
export class HeldContexts {
  /** Runs one step of the body inside the `around` of every manager entered so far. */
  around = <R>(step: () => R): R => step();
  /** The body was stopped before its end. For most managers that is no failure, but a transaction keeps nothing. */
  isClosedEarly?: boolean;
  /** How many of the contexts are transactions that may write, and haven't committed. */
  uncommitted = 0;
  /** How long a subscription's values may wait for those to commit. */
  maxWaitMs = Infinity;
  private readonly exits = new Exits();

  constructor(private readonly body: 'generator' | 'async generator' | 'subscription') {}

  /** Enters the context or list that `factory` makes. If this fails part-way, `exit` still unwinds what has entered. */
  enter(factory: (call: Call) => unknown, call: Call): Promise<void> | void {
    Object.defineProperty(call, HELD, { value: this });
    return drive(this.enterSteps(factory, call));
  }

  exit(outcome: Outcome): Promise<void> | undefined {
    return unwind(this.exits, outcome);
  }

  private *enterSteps(factory: (call: Call) => unknown, call: Call): Steps<void> {
    const { around, body } = this;
    const isSync = body === 'generator';
    const made = around(() => factory(call));
    const context = isPromised(made) && !isSync ? yield made : made;
    if (Array.isArray(context)) {
      for (const open of openersOf(context, call)) yield* this.enterSteps(open, call);
      return;
    }

    const where = nameOf(call, body);
    if (isRunner(context)) {
      throw new TypeError(
        `${where}: a runner (fromCallback, hooks, a transaction with retries) needs the body as one ` +
          `callback, so it can't surround this ${body}. Use a manager, or within(runner, …) in the body.`,
      );
    }
    const checked = isSync ? new SyncOnly(context, where, 'Make the method an async generator.') : undefined;
    const manager = checked?.manager ?? toManager(context, where);
    const target = checked ?? manager;

    yield around(() => started(target.enter(call)));
    this.exits.push(target, (failure, result) => around(() => target.exit(failure, result)));
    const inner = manager.around?.bind(manager);
    if (inner) this.around = (step) => around(() => inner(step));
  }
}
