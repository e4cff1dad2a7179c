import { within } from 'context-decorators';
import type { MysqlHandle } from 'context-decorators/mysql';
import { transactional, type Transactions } from 'context-decorators/transactions';
import type { FieldPacket, ResultSetHeader } from 'mysql2';
import { of } from 'rxjs';
import { typeOf, work } from './given.js';

interface Handle {
  readonly users: Set<string>;
}
declare const db: Transactions<Handle>;

typeOf(db.current()).is<Handle>();
typeOf(db.proxy((handle) => handle.users)).is<Set<string>>();
typeOf(within(db.transaction(), (handle) => handle)).is<Promise<Handle>>();
typeOf(within(db.transaction({ retries: 3 }), (handle) => handle)).is<Promise<Handle>>();
typeOf(within(db.transaction({ propagation: 'suspend' }), (handle) => handle)).is<Promise<Handle>>();
typeOf(db.isActive).is<boolean>();
// @ts-expect-error read-only property
db.isActive = true;

declare const mysql: Transactions<MysqlHandle>;
typeOf(mysql.current().execute<ResultSetHeader>('DELETE FROM notes')).is<
  Promise<[ResultSetHeader, FieldPacket[]]>
>();

@transactional(({ self }) => self.db, { only: ['save'] })
export class Accepted<Row extends { id: string }> {
  constructor(private readonly db: Transactions<Handle>) {}

  @transactional(({ self }) => self.db, { propagation: 'mandatory', readOnly: true, retries: 2 })
  async save(row: Row) {
    return row;
  }

  @transactional(({ self }) => self.db, {
    rollbackIf: (result) => (typeOf(result).is<{ ok: boolean }>(), !result.ok),
  })
  async tryTo(): Promise<{ ok: boolean }> {
    work();
  }

  @transactional(() => db, { rollbackIf: (row) => row.id === '' })
  async generic(): Promise<Row> {
    work();
  }

  @transactional(() => db, { rollbackIf: (result: unknown) => result === 0 })
  async annotated(): Promise<number> {
    work();
  }
}

@transactional({ only: ['bare'] })
export class Bare {
  @transactional()
  async bare() {}

  @transactional({ rollbackIf: (result) => (typeOf(result).is<{ ok: boolean }>(), !result.ok) })
  async withOptions(): Promise<{ ok: boolean }> {
    work();
  }
}

export class Refused {
  // @ts-expect-error make the method async
  @transactional() bareSync() {}
  // @ts-expect-error make the method async
  @transactional(() => db) sync() {}
  // @ts-expect-error use @whileSubscribed
  @transactional(() => db) observable() {
    return of(1);
  }
  // @ts-expect-error from type 'Transactions<unknown>'
  @transactional(() => db.current()) async handle() {}
  // @ts-expect-error Type '"nested"' is not assignable
  @transactional(() => db, { propagation: 'nested' }) async propagation() {}
}
