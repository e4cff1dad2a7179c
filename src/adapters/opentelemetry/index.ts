export { instrument } from './instrument.js';
export { traced } from './traced.js';
