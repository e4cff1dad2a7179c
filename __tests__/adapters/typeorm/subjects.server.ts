import { typeormDriver } from 'context-decorators/typeorm';
import type { Pool } from 'pg';
import {
  BaseEntity,
  Column,
  DataSource,
  Entity,
  EntityManager,
  JoinColumn,
  ManyToOne,
  PrimaryColumn,
  Repository,
} from 'typeorm';
import type { EntitySubscriberInterface } from 'typeorm';
import type { Subject } from '../../transactions/contract/index.js';
import { ignore } from '../../transactions/support/fixture.js';
import { isMysqlPoolIdle } from '../pools.js';

/** Before it, TypeORM has no default isolation or disposal, and talks to MySQL through callbacks. */
export const isVersion1 = 'dataSource' in new EntityManager(undefined as never);

@Entity('notes')
export class Note extends BaseEntity {
  @PrimaryColumn('varchar') id!: string;
}

/** Its note has the same id, and is saved first. */
@Entity('accounts')
export class Account {
  @PrimaryColumn('varchar') id!: string;
  @Column('int') cents!: number | null;
  @ManyToOne(() => Note, { cascade: true, lazy: true }) @JoinColumn({ name: 'id' }) note?:
    Note | Promise<Note>;
}

export function dataSourceOn(url: string, options: object = {}) {
  const type = url.startsWith('mysql') ? 'mysql' : 'postgres';
  return new DataSource({ type, url, entities: [Note, Account], ...options });
}

export const dataSourceOf = (manager: unknown) =>
  // eslint-disable-next-line @typescript-eslint/no-deprecated -- TypeORM 0.3 has no other name for it
  (manager as EntityManager).connection;

/** Runs `body` with the subscriber on the manager's data source. */
export async function subscribed<R>(
  manager: unknown,
  subscriber: EntitySubscriberInterface,
  body: () => Promise<R>,
) {
  const { subscribers } = dataSourceOf(manager);
  subscribers.push(subscriber);
  try {
    return await body();
  } finally {
    subscribers.pop();
  }
}

export function typeormOn(database: Subject<unknown>['database'], type?: 'mariadb'): Subject<EntityManager> {
  return {
    database,
    async connect(url, poolSize) {
      const dataSource = dataSourceOn(url, { poolSize, ...(type && { type }) });
      // As in a NestJS module, the driver may be made before there is a pool.
      const driver = typeormDriver(dataSource);
      await dataSource.initialize();
      const { master, pool } = dataSource.driver as unknown as { master?: Pool; pool: object };
      return {
        driver,
        insert: (manager, id) => manager.getRepository(Note).insert({ id }),
        query: (manager, sql) => manager.query(sql),
        isIdle: () => (master ? master.idleCount === master.totalCount : isMysqlPoolIdle(pool)),
        close: () => dataSource.destroy().catch(ignore),
      };
    },
    kept: KEPT,
    ownTransaction: (manager, body) => manager.transaction(body),
  };
}

type Keep = NonNullable<Subject<EntityManager>['kept']>[string];

const proxied: Keep = (_manager, id, db) => {
  const notes = db.proxy((manager) => manager.getRepository(Note));
  return () => notes.save({ id });
};

/** Makes an object now, and uses it later. */
const keep =
  <Kept>(
    make: (source: DataSource, id: string) => Kept,
    use: (kept: Kept, id: string) => Promise<unknown>,
  ): Keep =>
  (manager, id) => {
    const kept = make(dataSourceOf(manager), id);
    return () => use(kept, id);
  };

class Notes extends Repository<Note> {}

const KEPT: Record<string, Keep> = {
  'a repository behind db.proxy': proxied,
  'the data source': keep(
    (source) => source,
    (source, id) => source.query(`INSERT INTO notes VALUES ('${id}')`),
  ),
  'a repository': keep(
    (source) => source.getRepository(Note),
    (notes, id) => notes.save({ id }),
  ),
  'a subclass of Repository': keep(
    (source) => new Notes(Note, source.createEntityManager()),
    (notes, id) => notes.save({ id }),
  ),
  'an active-record entity': keep(
    (source, id) => ({ source, note: Object.assign(new Note(), { id }) }),
    ({ source, note }) => (Note.useDataSource(source), note.save()),
  ),
  'a query builder': keep(
    (source, id) => source.createQueryBuilder().insert().into(Note).values({ id }).useTransaction(true),
    (builder) => builder.execute(),
  ),
  'a query runner': keep(
    (source) => source.createQueryRunner(),
    async (runner, id) => {
      try {
        await runner.connect();
        await runner.manager.save(Note, { id });
      } finally {
        await runner.release();
      }
    },
  ),
};
