export { AsyncExitStack, ExitStack } from './core/exit-stack.js';
export { ContextError } from './core/misuse.js';
export type {
  AsyncContextManager,
  Call,
  Context,
  ContextList,
  ContextManager,
  Failure,
  Runner,
} from './core/protocol.js';
export { within } from './core/within.js';

export { ContextDecorator } from './decorators/context-decorator.js';
export type { ContextFactory } from './decorators/context-factory.js';
export { contextManager } from './decorators/context-manager.js';
export { defineDecorator, type DefinedDecorator } from './decorators/define-decorator.js';
export type { StoredDecorator } from './decorators/types.js';
export { withContext } from './decorators/with-context.js';
export { wrap } from './decorators/wrap.js';

export { currentSignal } from './scope/cancellation.js';
export { ContextVar } from './scope/context-var.js';
export { detached } from './scope/detached.js';

export { abortOn } from './managers/abort-on.js';
export { closing } from './managers/closing.js';
export { deadline, DeadlineError } from './managers/deadline.js';
export { fromCallback } from './managers/from-callback.js';
export { hooks } from './managers/hooks.js';
export { nullContext } from './managers/null-context.js';
export { patched } from './managers/patched.js';
export { suppress } from './managers/suppress.js';
export { taskGroup, type TaskGroup } from './managers/task-group.js';

export { stopwatch, type Timing } from './timing/stopwatch.js';
export { timed } from './timing/timed.js';

export { DeadlockError } from './scope/wait-graph.js';
export { LockBusyError, LockLostError, LockTimeoutError, LockUnavailableError } from './locking/errors.js';
export { leader } from './locking/leader.js';
export { fencingToken, lock } from './locking/lock.js';
export { limited, locked } from './locking/locked.js';
export type { Lease, LockProvider, Share } from './locking/provider.js';
export { Mutex, ReadWriteLock, Semaphore } from './locking/semaphore.js';
