/** Real NestJS applications over HTTP. Their modules know nothing of the sandbox. */
import 'reflect-metadata';
import type { Server } from 'node:http';
import { Body, Controller, Get, Injectable, Post } from '@nestjs/common';
import type { INestApplication, ModuleMetadata } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import { prismaDriver } from 'context-decorators/prisma';
import { sandbox } from 'context-decorators/testing';
import { transactional, Transactions } from 'context-decorators/transactions';
import { typeormDriver } from 'context-decorators/typeorm';
import request from 'supertest';
import { DataSource, Repository } from 'typeorm';
import { postgresql, type Observer } from '../../transactions/support/databases.js';
import { generate, INSTALL_MS, prismaClient, type Prisma } from '../prisma/generated-client.js';
import { Note } from '../typeorm/subjects.server.js';

abstract class Notes {
  abstract add(id: string): Promise<unknown>;
  abstract all(): Promise<{ id: string }[]>;
}

@Injectable()
class Mailer {
  readonly sent: string[] = [];
}

@Controller('notes')
class NotesController {
  constructor(
    private readonly db: Transactions,
    private readonly notes: Notes,
    private readonly mailer: Mailer,
  ) {}

  @Get()
  async list() {
    return (await this.notes.all()).map(({ id }) => id).sort();
  }

  @Post()
  @transactional(({ self }) => self.db)
  async addAll(@Body('ids') ids: string[]) {
    void this.db.afterCommit(() => this.mailer.sent.push(`added ${ids.join()}`));
    this.db.afterRollback(() => this.mailer.sent.push(`refused ${ids.join()}`));
    for (const id of ids) await this.notes.add(id);
  }
}

let database: Observer;
let app: INestApplication<Server>;
let box: ReturnType<typeof sandbox>;

beforeAll(async () => void (database = await postgresql.open()), 180_000);
afterAll(() => database.close());

async function listen({ imports, providers = [] }: ModuleMetadata) {
  const metadata = { imports, controllers: [NotesController], providers: [Mailer, ...providers] };
  const module = await Test.createTestingModule(metadata).compile();
  const started = module.createNestApplication<INestApplication<Server>>({ logger: false });
  await started.listen(0, '127.0.0.1');
  return started;
}

function overHttp() {
  const post = (...ids: string[]) => request(app.getHttpServer()).post('/notes').send({ ids });
  const expectNotes = (ids: string[]) => request(app.getHttpServer()).get('/notes').expect(200, ids);
  const committed = () => database.observe('SELECT id FROM notes');

  beforeEach(async () => {
    await box.start();
    await app.get(Notes).add('seed');
    app.get(Mailer).sent.length = 0;
  });
  afterEach(async () => {
    await box.rollback();
    expect(await committed()).toEqual([]);
  });
  afterAll(() => app.close());

  test('seed rows are seen over HTTP, and by no other connection', async () => {
    await expectNotes(['seed']);
    expect(await committed()).toEqual([]);
  });

  test('a request commits, and its hook runs', async () => {
    await post('a', 'b').expect(201);
    await expectNotes(['a', 'b', 'seed']);
    expect(app.get(Mailer).sent).toEqual(['added a,b']);
  });

  test("a failed request's writes are gone, and the seed stays", async () => {
    await post('a', 'seed').expect(500);
    await expectNotes(['seed']);
    expect(app.get(Mailer).sent).toEqual(['refused a,seed']);
  });

  test('concurrent requests commit and fail each on its own', async () => {
    const ids = ['0', '1', '2', '3', '4', '5', '6', '7'];
    await Promise.all(ids.map((id, n) => (n % 2 ? post(id, 'seed').expect(500) : post(id).expect(201))));
    await expectNotes(['0', '2', '4', '6', 'seed']);
  });
}

describe('on TypeORM', () => {
  @Injectable()
  class TypeormNotes implements Notes {
    constructor(@InjectRepository(Note) private readonly notes: Repository<Note>) {}

    add(id: string) {
      return this.notes.insert({ id });
    }

    all() {
      return this.notes.find();
    }
  }

  beforeAll(async () => {
    app = await listen({
      imports: [
        TypeOrmModule.forRoot({ type: 'postgres', url: database.url, entities: [Note] }),
        TypeOrmModule.forFeature([Note]),
      ],
      providers: [
        { provide: Notes, useClass: TypeormNotes },
        {
          provide: Transactions,
          inject: [DataSource],
          useFactory: (source: DataSource) => new Transactions(typeormDriver(source)),
        },
      ],
    });
    box = sandbox(typeormDriver(app.get(DataSource)));
  });
  overHttp();
});

describe('on Prisma', () => {
  const PRISMA = 'prisma';
  let prisma: Prisma;

  const notesOn = ({ note }: Prisma): Notes => ({
    add: (id) => note.create({ data: { id } }),
    all: () => (note as unknown as { findMany: Notes['all'] }).findMany(),
  });

  beforeAll(() => generate('7', 'postgresql'), INSTALL_MS);
  beforeAll(async () => {
    prisma = await prismaClient('7', 'postgresql', database.url);
    app = await listen({
      providers: [
        { provide: PRISMA, useValue: prisma },
        { provide: Notes, inject: [PRISMA], useFactory: notesOn },
        {
          provide: Transactions,
          inject: [PRISMA],
          useFactory: (client: Prisma) => new Transactions(prismaDriver(client, { database: 'postgresql' })),
        },
      ],
    });
    box = sandbox(prismaDriver(app.get<Prisma>(PRISMA), { database: 'postgresql' }));
  });
  overHttp();
  afterAll(() => prisma.$disconnect());
});
