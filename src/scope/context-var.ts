import { isPromised, isRunner, toManager } from '../core/contexts.js';
import type { IsAsync, Returns, Suppresses, ValueOf } from '../core/inference.js';
import { ContextError, reused } from '../core/misuse.js';
import { checkType } from '../core/options.js';
import {
  RUN,
  type AsyncContextManager,
  type Call,
  type Context,
  type ContextManager,
  type Failure,
  type Runner,
} from '../core/protocol.js';
import { passList, run } from '../core/engine.js';
import { adopt, drive, ignore, isThenable, type Steps } from '../core/thenable.js';
import { listWith, scopeWith, valueIn } from './scope.js';
import { currentScope, runInScope } from './storage.js';

/** One value of a variable. Work that outlives the block still holds its cell, and finds it ended. */
interface Cell {
  readonly value: unknown;
  hasEnded?: boolean;
}

/** A context that behaves as `C` does. */
type Bound<C> =
  C extends PromiseLike<infer Promised>
    ? Promise<Bound<Promised>>
    : C extends { enter: Returns<infer Value>; exit: Returns<infer Verdict> }
      ? {
          enter(call?: Call): Value;
          exit(failure?: Failure, result?: unknown): Verdict;
          around<R>(body: () => R): R;
        }
      : C extends Runner<infer Value, boolean, boolean>
        ? Runner<Value, IsAsync<C>, Suppresses<C>>
        : true extends IsAsync<C>
          ? AsyncContextManager<C>
          : ContextManager<C>;

/**
 * A variable that follows a call through its awaits, so that a method can reach the value of its context.
 *
 * @example
 * const requestId = new ContextVar<string>('requestId');
 *
 * class Orders {
 *   @withContext(({ args: [request] }) => requestId.provide(request.id))
 *   async handle(request: { id: string }): Promise<void> {
 *     console.log(requestId.get());
 *   }
 * }
 */
export class ContextVar<Value> {
  /** @param name Names the variable in error messages. */
  constructor(readonly name: string) {
    checkType('new ContextVar', 'the name', name, 'string');
  }

  /** Returns the innermost value. It throws outside any `provide` or `bind`, and after a bound context has exited. */
  get(): Value {
    const cell = valueIn(currentScope().variables, this) as Cell | undefined;
    if (cell && !cell.hasEnded) return cell.value as Value;
    throw new ContextError(
      cell
        ? `ContextVar "${this.name}" was read after its context exited. Await that work inside the context.`
        : `ContextVar "${this.name}" has no value here. Read it inside its provide(…) or bind(…), or use peek().`,
    );
  }

  /** Like `get`, but returns `undefined` where that throws. */
  peek(): Value | undefined {
    const cell = valueIn(currentScope().variables, this) as Cell | undefined;
    return cell?.hasEnded ? undefined : (cell?.value as Value | undefined);
  }

  /** A context in which the variable is `value`. Work that starts inside keeps the value, even after the exit. */
  provide(value: Value): ContextManager<Value extends PromiseLike<unknown> ? undefined : Value>;
  provide(value: Value): ContextManager {
    return new Provided(this, value);
  }

  /** `context`, with the variable set to its value until it exits. */
  bind<C extends Context>(
    context: C & (ValueOf<C> extends Value ? unknown : { error: WrongValue }),
  ): Bound<C>;
  bind(context: unknown): unknown {
    return bind(this, context);
  }
}

type WrongValue = "This context's value doesn't fit the variable";

function runWithCell<R>(variable: object, cell: Cell, body: () => R): R {
  const scope = currentScope();
  return runInScope(scopeWith('variables', listWith(scope.variables, variable, cell), scope), body);
}

class Provided implements ContextManager, Cell {
  constructor(
    private readonly variable: object,
    readonly value: unknown,
  ) {}

  /** The engine would await a thenable, so the body gets that only through the variable. */
  enter(): unknown {
    return isThenable(this.value) ? undefined : this.value;
  }

  /** The scope ends by itself. */
  exit(): void {}

  around<R>(body: () => R): R {
    return runWithCell(this.variable, this, body);
  }
}

function bind(variable: ContextVar<unknown>, context: unknown): unknown {
  if (isPromised(context)) return adopt(context).then((present) => bind(variable, present));
  if (!isRunner(context))
    return new Binding(variable, toManager(context, `ContextVar "${variable.name}".bind`));
  return {
    [RUN](body, call, onSuppress) {
      passList(this, context);
      return context[RUN](
        (value) => run(withRunnersValue(variable, value), () => body(value)),
        call,
        onSuppress,
      );
    },
  } satisfies Runner;
}

/** Sets the variable to a runner's value. `enter` doesn't return that, or the engine would await a thenable. */
function withRunnersValue(variable: ContextVar<unknown>, value: unknown): ContextManager {
  const cell: Cell = { value };
  return {
    enter: ignore,
    exit: () => void (cell.hasEnded = true),
    around: (body) => runWithCell(variable, cell, body),
  };
}

class Binding implements AsyncContextManager {
  private isEntered = false;
  private cell: Cell = { value: undefined };

  constructor(
    private readonly variable: ContextVar<unknown>,
    private readonly manager: AsyncContextManager,
  ) {}

  enter(call?: Call): unknown {
    if (this.isEntered) throw reused(`${this.variable.name}.bind`, call);
    passList(this, this.manager);
    return drive(this.enterSteps(call));
  }

  private *enterSteps(call?: Call): Steps<unknown> {
    this.isEntered = true;
    try {
      this.cell = { value: yield this.manager.enter(call) };
      return this.cell.value;
    } catch (error) {
      this.isEntered = false;
      throw error;
    }
  }

  exit(failure?: Failure, result?: unknown): ReturnType<AsyncContextManager['exit']> {
    // End the cell first, so that nothing uses the value while it is being released.
    this.cell.hasEnded = true;
    this.isEntered = false;
    return this.manager.exit(failure, result);
  }

  around<R>(body: () => R): R {
    const inScope = (): R => runWithCell(this.variable, this.cell, body);
    return this.manager.around ? this.manager.around(inScope) : inScope();
  }
}
