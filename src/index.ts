export { AsyncExitStack, ExitStack } from './core/exit-stack.js';
export { fromCallback } from './core/from-callback.js';
export { ContextError } from './core/misuse.js';
export type { AsyncContextManager, Call, Context, ContextManager, Failure, Runner } from './core/protocol.js';
export { within } from './core/within.js';

export { ContextDecorator } from './decorators/context-decorator.js';
export type { ContextFactory } from './decorators/context-factory.js';
export { contextManager } from './decorators/context-manager.js';
export type { StoredDecorator } from './decorators/types.js';
export { withContext } from './decorators/with-context.js';
export { wrap } from './decorators/wrap.js';

export { ContextVar } from './scope/context-var.js';
export { detached } from './scope/storage.js';
