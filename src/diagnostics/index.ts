export type { DiagnosticEvent } from '../scope/activity.js';
export { drain } from './drain.js';
export { observe } from './observe.js';
export { snapshot, type Snapshot } from './snapshot.js';
