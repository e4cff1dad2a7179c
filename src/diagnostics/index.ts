/**
 * An *event* tells a *listener* of one change to a lock or transaction. Its *origin* is the async context of the call
 * that it is about, in which the listener runs. A *snapshot* lists all locks and transactions at one moment. To *drain*
 * is to wait until none is left.
 */
export type { DiagnosticEvent } from '../scope/events.js';
export { observe } from './observe.js';
export { drain, snapshot, type Snapshot } from './snapshot.js';
