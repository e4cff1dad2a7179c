import { NAME as PROCESSES } from './processes/rows.mjs';

/** A contender is `file:export` under contenders/. A row with no target is there for scale. */
const row = (work, ours, of, rival, target, more) => ({ work, ours, of, rival, target, ...more });

const needsNode24 = { node: 24 };
const crowd = { callers: 1000 };
const [redis, postgres, mysql] = ['redis', 'postgres', 'mysql'].map((server) => ({ server }));
const NESTJS_CLS = '@nestjs-cls/transactional';

/** `--only` matches `work` or `group`. */
// prettier-ignore
export const rows = [
  row('sync method', 'methods:sync', 'a minimal wrapper', 'methods:syncMinimal', 1.2),
  row('sync method', 'methods:sync', 'native `using`', 'using:method', 0.5, needsNode24),
  row('sync method', 'methods:sync', 'inline `try`/`finally`', 'methods:syncInline'),
  row('async method', 'methods:async', 'a minimal wrapper', 'methods:asyncMinimal', 1.05),
  row('async method', 'methods:async', 'npm contextlib', 'peers:asyncMethod', 0.6),
  row('async method', 'methods:async', 'inline `try`/`finally`', 'methods:asyncInline'),
  row('three stacked, async', 'methods:stacked', 'three minimal wrappers', 'methods:stackedMinimal', 0.8),
  row('generator manager', 'managers:generator', 'npm contextlib', 'peers:generator', 0.25),
  row('`ExitStack` of 10', 'managers:stack', 'native `DisposableStack`', 'using:stack', 0.15, needsNode24),
  row('`@timed`', 'managers:timing', '`performance.now()` by hand', 'managers:timingByHand', 1.5),
  row('`ContextVar`', 'managers:variable', 'nestjs-cls', 'peers:variable', 1),
  row('bare `@transactional()`', 'bare:bare', 'one with a function', 'bare:withFunction', 1),
  row('`@traced`', 'telemetry:ours', '`startActiveSpan` by hand', 'telemetry:byHand', 1.1),
  row('`@traced`, with metrics', 'telemetry:oursWithMetrics', 'the same and a histogram', 'telemetry:byHandWithMetrics', 1.1),

  row('`Mutex`, free', 'locks:mutex', 'async-mutex', 'locks:asyncMutex', 0.4),
  row('`Mutex`, 1,000 waiters', 'locks:mutex', 'async-mutex', 'locks:asyncMutex', 0.3, crowd),
  row('keyed lock, not re-entrant, free', 'locks:keyed', 'async-lock', 'locks:asyncLock', 1),
  row('keyed lock, not re-entrant, 1,000 waiters', 'locks:keyed', 'async-lock', 'locks:asyncLock', 1.2, crowd),
  row('keyed lock, re-entrant, free', 'locks:reentrant', 'async-lock with `AsyncLocalStorage`', 'locks:asyncLockReentrant', 1),
  row('keyed lock, re-entrant, with a listener', 'diagnostics:reentrant', 'no listener', 'locks:reentrant', 1.5),

  row('Redis lock, free', 'redis:ours', 'redis-semaphore', 'redis:redisSemaphore', 1.05, { ...redis, group: PROCESSES }),
  row('Redis permit, free', 'redis:ourPermit', 'redis-semaphore', 'redis:redisSemaphorePermit', 1.1, { ...redis, group: PROCESSES }),
  row('Redis lock, 50 callers in one process', 'redis:ours', 'redis-semaphore', 'redis:redisSemaphore', 0.3, { ...redis, callers: 50, turns: 3 }),

  row('query on a routed pg pool', 'sql:routedQuery', 'a plain pool', 'sql:plainQuery', 1.02, postgres),
  row('query on a routed mysql2 pool', 'sql:routedQuery', 'a plain pool', 'sql:plainQuery', 1.02, mysql),
  row('transaction on pg', 'sql:ours', 'BEGIN and COMMIT by hand', 'sql:byHand', 1.1, postgres),
  row('transaction on mysql2', 'sql:ours', 'BEGIN and COMMIT by hand', 'sql:byHand', 1.1, mysql),
  row('transaction on TypeORM', 'typeorm:ambient', '`dataSource.transaction`', 'typeorm:own', 1.1, postgres),
  row('transaction on TypeORM', 'typeorm:ambient', NESTJS_CLS, 'typeorm:nestjsCls', 1, postgres),
  row('transaction on Prisma', 'prisma:ours', '`$transaction`', 'prisma:own', 1.1, postgres),
  row('transaction on Prisma', 'prisma:ours', NESTJS_CLS, 'prisma:nestjsCls', 1, postgres),
  row('transaction on Prisma, on a pg pool', 'prisma:oursOnPool', '`$transaction`', 'prisma:own', 1.1, postgres),
  row('`@idempotent`, first call', 'idempotency:first', '`@transactional`', 'idempotency:plain', undefined, postgres),
  row('`@idempotent`, repeat', 'idempotency:repeat', '`@transactional`', 'idempotency:plain', 1, postgres),
  row('`@idempotent`, a million records', 'idempotency:firstAmongMillion', 'an empty table', 'idempotency:first', 1, postgres),
];
