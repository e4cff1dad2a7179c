import { createIdempotencyTable, idempotent } from 'context-decorators/idempotency';
import type { Transactions } from 'context-decorators/transactions';
import { typeOf, work } from './given.js';

declare const db: Transactions<{ readonly users: Set<string> }>;
const GLOBAL = { name: 'work', scope: 'global', key: () => 'k' } as const;

typeOf(createIdempotencyTable(db)).is<Promise<void>>();

export class Accepted {
  constructor(private readonly db: Transactions<Set<string>>) {}

  @idempotent({
    name: 'pay',
    scope: ({ args: [user] }) => (typeOf(user).is<bigint>(), user),
    key: ({ args: [, key] }) => (typeOf(key).is<string>(), key),
    fingerprint: ({ args: [, , order] }) => order.cents,
    db: ({ self }) => self.db,
    propagation: 'savepoint',
    rollbackIf: (result) => (typeOf(result).is<{ ok: boolean }>(), !result.ok),
  })
  async pay(_user: bigint, _key: string, _order: { cents: number }): Promise<{ ok: boolean }> {
    work();
  }

  @idempotent({
    ...GLOBAL,
    codec: { encode: (url) => (typeOf(url).is<URL>(), url.href), decode: (href: string) => new URL(href) },
  })
  async link(): Promise<URL> {
    work();
  }
}

export class Refused {
  // @ts-expect-error make the method async
  @idempotent(GLOBAL) sync() {}
  // @ts-expect-error 'scope' is missing
  @idempotent({ name: 'work', key: () => 'k' }) async noScope() {}
  // @ts-expect-error Type 'undefined' is not assignable
  @idempotent({ ...GLOBAL, key: ({ args: [key] }) => key }) async optionalKey(_key?: string) {}
  // @ts-expect-error Type '"suspend"' is not assignable
  @idempotent({ ...GLOBAL, propagation: 'suspend' }) async suspended() {}
  // @ts-expect-error 'readOnly' does not exist
  @idempotent({ ...GLOBAL, readOnly: true }) async readOnly() {}
  // @ts-expect-error Type 'string' is not assignable to type 'number'
  @idempotent({ ...GLOBAL, codec: { encode: String, decode: (text: string) => text } }) async count() {
    return 1;
  }
}
