export { RedisLocks } from './redis-locks.js';
