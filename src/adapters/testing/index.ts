export { fakeDriver } from './fake-driver.js';
export { MemoryLocks } from './memory-locks.js';
export { lockProviderContract } from './provider-contract.js';
export { sandbox } from './sandbox.js';
