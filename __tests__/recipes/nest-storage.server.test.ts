import 'reflect-metadata';
import { ConflictException, Controller, Injectable, Param, Post, type ModuleMetadata } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { InjectEntityManager, InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import { detached, within } from 'context-decorators';
import { ContextModule } from 'context-decorators/nestjs';
import { patchedEnv } from 'context-decorators/node';
import { transactional, Transactions } from 'context-decorators/transactions';
import { ClsModule, ClsService } from 'nestjs-cls';
import { Pool } from 'pg';
import { DataSource, EntityManager, Repository } from 'typeorm';
import { Notes } from '../../examples/recipes/nest-cls.experimental.js';
import { StorageModule } from '../../examples/recipes/nest-providers.experimental.js';
import { Bookings, Seats } from '../../examples/recipes/nest-service.experimental.js';
import { Member, Members, MembersModule } from '../../examples/recipes/nest-typeorm.experimental.js';
import { afterThisFile, closedAfterTest, shared } from '../support/servers-cleanup.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { startRedis } from '../support/servers.js';

let env: { DATABASE_URL: string; REDIS_URL: string };
let admin: Pool;

beforeAll(async () => {
  env = { DATABASE_URL: (await sharedDatabase('postgres')).url, REDIS_URL: (await shared(startRedis())).url };
  admin = new Pool({ connectionString: env.DATABASE_URL });
  afterThisFile(() => admin.end());
});
beforeEach(() =>
  admin.query(`DROP SCHEMA public CASCADE; CREATE SCHEMA public;
    CREATE TABLE seats (seat text); CREATE TABLE notes (author text, body text)`),
);

async function start(metadata: ModuleMetadata) {
  const module = await within(patchedEnv(env), () => Test.createTestingModule(metadata).compile());
  return closedAfterTest(module.createNestApplication().init());
}
const rowsOf = async (text: string) => (await admin.query({ text, rowMode: 'array' })).rows;

describe('providers', () => {
  const booking = async () =>
    (await start({ imports: [StorageModule], providers: [Bookings, Seats] })).get(Bookings);

  test('two applications that share the servers sell a seat once', async () => {
    const replicas = [await booking(), await booking()];
    const results = await Promise.allSettled(
      Array.from({ length: 20 }, (_, i) => replicas[i % 2].book(['A1'])),
    );

    expect(results.filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
    expect(await rowsOf('SELECT seat FROM seats')).toEqual([['A1']]);
  });

  test("another service's write is rolled back with the booking", async () => {
    const bookings = await booking();
    await bookings.book(['A2']);

    await expect(bookings.book(['A1', 'A2'])).rejects.toThrow('A2 is taken');
    expect(await rowsOf('SELECT seat FROM seats')).toEqual([['A2']]);
  });
});

describe('an injected TypeORM repository', () => {
  const root = () =>
    TypeOrmModule.forRoot({
      type: 'postgres',
      url: env.DATABASE_URL,
      autoLoadEntities: true,
      synchronize: true,
    });

  test('commits and rolls back with the method', async () => {
    const members = (await start({ imports: [ContextModule.forRoot(), root(), MembersModule] })).get(Members);
    await members.addAll(['ada', 'bob']);

    await expect(members.addAll(['eve', 'ada'])).rejects.toThrow('duplicate key');
    expect(await rowsOf('SELECT email FROM member ORDER BY id')).toEqual([['ada'], ['bob']]);
  });

  @Injectable()
  class MemberRepository extends Repository<Member> {
    constructor(dataSource: DataSource) {
      super(Member, dataSource.createEntityManager());
    }
  }

  /** It is in another module than the one that registers the entity. */
  @Controller()
  class SignUps {
    constructor(
      private readonly db: Transactions,
      @InjectRepository(Member) private readonly exported: Repository<Member>,
      @InjectEntityManager() private readonly manager: EntityManager,
      private readonly dataSource: DataSource,
      private readonly subclassed: MemberRepository,
    ) {}

    @Post(':outcome')
    @transactional(({ self }) => self.db)
    async signUp(@Param('outcome') outcome: string) {
      await this.exported.save({ email: `${outcome} exported` });
      await this.manager.save(Member, { email: `${outcome} managed` });
      await this.dataSource.transaction((manager) => manager.save(Member, { email: `${outcome} nested` }));
      await this.subclassed.save({ email: `${outcome} subclassed` });
      if (outcome === 'undone') throw new ConflictException();
    }
  }

  test('takes part however it is injected', async () => {
    const app = await start({
      imports: [root(), MembersModule],
      controllers: [SignUps],
      providers: [MemberRepository],
    });
    await app.listen(0, '127.0.0.1');
    const url = await app.getUrl();
    const post = async (outcome: string) => (await fetch(`${url}/${outcome}`, { method: 'POST' })).status;

    expect(await Promise.all([post('undone'), post('kept')])).toEqual([409, 201]);
    expect((await rowsOf('SELECT email FROM member ORDER BY email')).flat()).toEqual(
      ['exported', 'managed', 'nested', 'subclassed'].map((way) => `kept ${way}`),
    );
  });
});

describe('beside nestjs-cls', () => {
  @Controller()
  class NotesController {
    constructor(private readonly notes: Notes) {}

    @Post(':text')
    add(@Param('text') text: string) {
      return this.notes.add(text);
    }
  }
  const setup = (cls: ClsService, request: { headers: { user: string } }) =>
    cls.set('user', request.headers.user);
  const notesApp = () =>
    start({
      imports: [StorageModule, ClsModule.forRoot({ middleware: { mount: true, setup } })],
      controllers: [NotesController],
      providers: [Notes],
    });

  test('requests that queue for a lock each see their own store', async () => {
    const app = await notesApp();
    await app.listen(0, '127.0.0.1');
    const url = await app.getUrl();
    const users = Array.from({ length: 20 }, (_, i) => `user${10 + i}`);
    await Promise.all(users.map((user) => fetch(`${url}/${user}`, { method: 'POST', headers: { user } })));

    expect(await rowsOf('SELECT * FROM notes ORDER BY author')).toEqual(users.map((user) => [user, user]));
  });

  test('a job opens a store of its own', async () => {
    await (await notesApp()).get(Notes).nightly();
    expect(await rowsOf('SELECT * FROM notes')).toEqual([['system', 'nightly']]);
  });

  test('a new store stays in the transaction, and `detached` leaves the transaction but not the store', async () => {
    const app = await notesApp();
    const [notes, db] = [app.get(Notes), app.get(Transactions)];
    const work = app.get(ClsService<{ user: string }>).runWith({ user: 'ada' }, () =>
      within(db.transaction({ rollbackIf: () => true }), async () => {
        await detached(() => notes.add('detached'));
        await notes.nightly();
      }),
    );

    await work;
    expect(await rowsOf('SELECT * FROM notes')).toEqual([['ada', 'detached']]);
  });
});
