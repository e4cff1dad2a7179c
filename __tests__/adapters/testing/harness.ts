import { sandbox } from 'context-decorators/testing';
import { eventually } from '../../support/servers.js';
import { unhandledRejectionsOf } from '../../support/unhandled-rejections.js';
import type { Client, Subject } from '../../transactions/contract/index.js';
import type { Observer } from '../../transactions/support/databases.js';
import { fixtureOf } from '../../transactions/support/fixture.js';
import { INSTALL_MS } from '../prisma/generated-client.js';

export type Suite = ReturnType<typeof suiteOf>;

interface Settings {
  maxWaitMs?: number;
  /** The case gets a client of its own, and calls `start` itself. */
  isFresh?: boolean;
}

export function suiteOf(subject: Subject<unknown>) {
  let observer: Observer;
  let shared: Client<unknown>;
  beforeAll(async () => {
    observer = await subject.database.open();
    shared = await subject.connect(observer.url, 4);
  }, INSTALL_MS);
  afterAll(async () => {
    await shared.close();
    await observer.close();
  });

  /** A test in a sandbox, which must leave no row, connection, transaction or unhandled rejection behind. */
  function scenario(name: string, body: (fixture: Fixture) => Promise<void>, settings: Settings = {}) {
    test(name, async () => {
      const client = settings.isFresh ? await subject.connect(observer.url, 4) : shared;
      const fixture = fixtureFor(client, observer, settings);
      try {
        if (!settings.isFresh) await fixture.box.start();
        expect(await unhandledRejectionsOf(() => body(fixture))).toEqual([]);
        await fixture.box.rollback();
        expect(await fixture.committed()).toEqual([]);
        await eventually(async () => (client.isIdle?.() ?? true) && (await observer.isIdle()), 5000);
      } finally {
        await fixture.box.rollback();
        if (client !== shared) await client.close();
      }
    });
  }

  const scenarioIf = (condition: boolean): typeof scenario => (condition ? scenario : () => undefined);
  return { subject, kind: subject.database.kind, scenario, scenarioIf };
}

type Fixture = ReturnType<typeof fixtureFor>;

function fixtureFor(client: Client<unknown>, observer: Observer, { maxWaitMs = 10_000 }: Settings) {
  const box = sandbox(client.driver, { maxWaitMs });
  const { rows: committed, ...fixture } = fixtureOf(
    {
      driver: box.driver,
      insert: (handle, id) => client.insert(handle, id),
      query: async (handle, sql) => (await client.query?.(handle, sql)) ?? [],
      observe: (sql) => observer.observe(sql),
      close: async () => {},
    },
    {},
  );
  /** The notes, as the code under test sees them. */
  const seen = async () => (await fixture.query('SELECT id FROM notes')).map(({ id }) => id as string).sort();
  return { ...fixture, box, client, committed, seen };
}
