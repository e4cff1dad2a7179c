import { prismaDriver } from 'context-decorators/prisma';
import { driverContract, mysql, postgresql, sqlite } from '../../transactions/contract/index.js';
import { generate, INSTALL_MS, poolFor, prismaClient, sqliteFile } from './generated-client.js';
import type { Database, Prisma, Project } from './generated-client.js';
import { prismaCases, type Hook } from './prisma-cases.js';

const passesOn: Hook = async ({ args, query }) => await query(args);
const extension = { query: { $allOperations: passesOn } };

/**
 * Runs the drivers' contract, and Prisma's own cases, on one version and one database.
 *
 * @param isOnPool Whether the adapter is given a pg pool, in place of settings for one of its own.
 */
export function prismaContract(project: Project, database: Database, isOnPool = false) {
  /** For each handle: the client that it was extended from, and one extended before there was a driver. */
  const relatives = new WeakMap<Prisma, Record<'base' | 'sibling', Prisma>>();
  const relativesOf = (handle: Prisma) => relatives.get(handle) as Record<'base' | 'sibling', Prisma>;
  const note = (id: string) => ({ data: { id } });

  beforeAll(() => generate(project, database), INSTALL_MS);
  driverContract<Prisma>(
    `Prisma ${project} on ${isOnPool ? 'a pg pool' : database}`,
    {
      database: { postgresql, mysql, sqlite: sqlite(() => sqliteFile(project)) }[database],
      lacks: isOnPool ? [] : ['cancel'],
      async connect(url, poolSize) {
        const pool = isOnPool ? poolFor(project, url, poolSize) : undefined;
        const base = await prismaClient(project, database, url, { poolSize, pool });
        const [client, sibling] = [base.$extends(extension), base.$extends(extension)];
        relatives.set(client, { base, sibling });
        return {
          driver: prismaDriver(client, { database }),
          insert: (handle, id) => handle.note.create(note(id)),
          query: (handle, sql) =>
            /\b(SELECT|SHOW)\b/.test(sql)
              ? handle.$queryRawUnsafe(sql)
              : handle.$executeRawUnsafe(sql).then(() => []),
          close: () => base.$disconnect().then(() => pool?.end()),
        };
      },
      kept: {
        'the client': (handle, id) => () => handle.note.create(note(id)),
        'a model':
          ({ note: model }, id) =>
          () =>
            model.create(note(id)),
        'the client that it was extended from': (handle, id) => () =>
          relativesOf(handle).base.note.create(note(id)),
        'a client extended before': (handle, id) => () => relativesOf(handle).sibling.note.create(note(id)),
        'a client extended after': (handle, id) => {
          const extended = handle.$extends(extension);
          return () => extended.note.create(note(id));
        },
        'a query': (handle, id) => {
          const query = handle.note.create(note(id));
          return () => query;
        },
        'a raw query': (handle, id) => {
          const query = handle.$executeRaw`INSERT INTO notes VALUES (${id})`;
          return () => query;
        },
        'a query for $transaction([…])': (handle, id) => {
          const queries = [handle.note.create(note(id)), handle.note.count()];
          return () => handle.$transaction(queries);
        },
      },
      ownTransaction: (handle, body) => handle.$transaction(body),
    },
    (contract) => prismaCases(contract, project, database, isOnPool),
  );
}
