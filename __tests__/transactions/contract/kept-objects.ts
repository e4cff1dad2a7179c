import { gate } from '../../support/gate.js';
import { boom, fail, failureOf, ignore } from '../support/fixture.js';
import { messagesOf, type Contract } from './harness.js';

export function keptObjects({ subject, scenario, scenarioIf, hasSavepoints }: Contract) {
  for (const [name, keep] of Object.entries(subject.kept ?? {})) {
    scenario(`${name} runs in the transaction that is current when it is executed`, async (fixture) => {
      const { db, tx, rows } = fixture;
      const makers = {
        outside: async (id: string) => keep(db.current(), id, db),
        earlier: (id: string) => tx(() => keep(db.current(), id, db)),
      };
      for (const [made, make] of Object.entries(makers)) {
        const [undone, kept, plain] = [
          await make('undone'),
          await make(`${made} kept`),
          await make(`${made} plain`),
        ];
        await expect(tx(async () => (await undone(), fail()))).rejects.toBe(boom);
        await tx(kept);
        await plain();
      }
      expect(await rows()).toEqual(['earlier kept', 'earlier plain', 'outside kept', 'outside plain']);
    });

    scenario(`${name} is refused in work that outlived its transaction`, async ({ db, tx, rows }) => {
      const use = keep(db.current(), 'late', db);
      const hasEnded = gate();
      const { late } = await tx(() => ({ late: hasEnded.then(async () => await use()) }), {
        rollbackIf: () => subject.isOnBarePool === true,
      });
      hasEnded.open();
      expect(await messagesOf(late)).toContain('outlived its transaction');
      expect(await rows()).toEqual([]);
    });
  }

  const own = (handle: unknown, body: (handle: unknown) => Promise<void>) =>
    Promise.resolve().then(() => subject.ownTransaction?.(handle, body));

  scenarioIf('ownTransaction' in subject)(
    "the library's own transaction works outside ours",
    async (fixture) => {
      const { db, library, rows } = fixture;
      await own(db.current(), (handle) => Promise.resolve(library.insert(handle, 'kept')).then(ignore));
      const failing = own(db.current(), async (handle) => (await library.insert(handle, 'undone'), fail()));
      await expect(failing).rejects.toBe(boom);
      expect(await rows()).toEqual(['kept']);
    },
  );

  scenarioIf('ownTransaction' in subject)(
    "the library's own transaction never commits inside ours",
    async (fixture) => {
      const { db, library, tx, rows } = fixture;
      await failureOf(
        tx(() =>
          own(db.current(), (handle) => Promise.resolve(library.insert(handle, 'a')).then(ignore)).then(fail),
        ),
      );
      expect(await rows()).toEqual([]);
    },
  );

  scenarioIf('ownTransaction' in subject && hasSavepoints)(
    "the library's own transaction is a savepoint, and fails alone beside a sibling",
    async ({ db, library, tx, write, rows }) => {
      const branch = (id: string) =>
        own(db.current(), async (handle) => {
          await library.insert(handle, id);
          await write(`${id} through db`);
          if (id === 'b') fail();
        });
      const outcomes = await tx(() => Promise.allSettled([branch('a'), branch('b'), write('c')]));
      expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'fulfilled']);
      expect(await rows()).toEqual(['a', 'a through db', 'c']);
    },
  );
}
