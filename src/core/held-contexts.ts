import { isPromised, isRunner, openersOf, toManager } from './contexts.js';
import { nameOf } from './misuse.js';
import type { Call } from './protocol.js';
import { SyncOnly } from './sync-only.js';
import { drive, started, type Steps } from './thenable.js';
import { Exits, unwind, type Outcome } from './unwind.js';

type Around = <R>(step: () => R) => R;
type BodyKind = 'generator' | 'async generator' | 'subscription';

/** Contexts that stay entered while their body runs in steps, as a generator or a subscription does. */
export class HeldContexts {
  /** Runs one step of the body inside the `around` of every manager entered so far. */
  around: Around = (step) => step();
  readonly #exits = new Exits();
  readonly #call: Call;
  readonly #body: BodyKind;

  constructor(call: Call, body: BodyKind) {
    this.#call = call;
    this.#body = body;
  }

  /** Enters a context or a list. If this fails part-way, `exit` still unwinds what has entered. */
  enter(context: unknown): Promise<void> | void {
    return drive(this.#enterSteps(context));
  }

  exit(outcome: Outcome): Promise<void> | undefined {
    return unwind(this.#exits, outcome);
  }

  *#enterSteps(given: unknown): Steps<void> {
    const { around } = this;
    const call = this.#call;
    const isSync = this.#body === 'generator';
    const context = isPromised(given) && !isSync ? yield given : given;
    if (Array.isArray(context)) {
      for (const open of openersOf(context, call)) yield* this.#enterSteps(this.around(() => open(call)));
      return;
    }

    const where = nameOf(call, this.#body);
    if (isRunner(context)) {
      throw new TypeError(
        `${where}: a runner (fromCallback, hooks, a transaction with retries) needs the body as one ` +
          `callback, so it can't surround this ${this.#body}. Use a manager, or within(runner, …) in the body.`,
      );
    }
    const checked = isSync ? new SyncOnly(context, where, 'Make the method an async generator.') : undefined;
    const manager = checked?.manager ?? toManager(context, where);
    const gate = checked ?? manager;

    yield around(() => started(gate.enter(call)));
    this.#exits.push(gate, (failure, result) => around(() => gate.exit(failure, result)));
    const inner = manager.around?.bind(manager);
    if (inner) this.around = (step) => around(() => inner(step));
  }
}
