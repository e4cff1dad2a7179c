import { EventEmitter2, EventEmitterModule, OnEvent } from '@nestjs/event-emitter';
import { Test } from '@nestjs/testing';
import { detached, lock, within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { whileSubscribed } from 'context-decorators/rxjs';
import { transactional, Transactions } from 'context-decorators/transactions';
import { concatMap, lastValueFrom, of, toArray } from 'rxjs';
import { gate } from '../support/gate.js';
import { boom, codesOf, fail, ignore, type Fixture } from './support/fixture.js';
import { pg, usePostgres } from './support/libraries.server.js';

const scenario = usePostgres().scenariosOn(pg);

describe('an event handler', () => {
  async function start({ db, write }: Fixture) {
    const [emitterHasEnded, handled] = [gate(), gate<unknown>()];
    const report = (work: Promise<unknown>) => work.then(() => handled.open('returned'), handled.fail);

    class Audit {
      @OnEvent('later')
      onLater() {
        return report(emitterHasEnded.then(() => this.joining(Promise.resolve())));
      }

      @OnEvent('own')
      onOwn() {
        return report(this.independent());
      }

      @OnEvent('now')
      onNow(before: Promise<void> | undefined) {
        return report(this.joining(before));
      }

      @transactional(() => db)
      async joining(before: Promise<void> | undefined) {
        if (before) await before;
        await write('first');
        await write('second');
      }

      @transactional(() => db, { propagation: 'new' })
      async independent() {
        await emitterHasEnded;
        await write('own');
      }
    }
    const app = await Test.createTestingModule({
      imports: [EventEmitterModule.forRoot()],
      providers: [Audit],
    }).compile();
    await app.init();
    return { events: app.get(EventEmitter2), emitterHasEnded, handled };
  }

  scenario("that starts after its emitter's commit has its own transaction", async (fixture) => {
    const { events, emitterHasEnded, handled } = await start(fixture);
    await fixture.tx(() => events.emit('later'));
    emitterHasEnded.open();
    await handled;
    const transactions = await fixture.library.observe('SELECT count(*)::int FROM notes GROUP BY xmin::text');
    expect(transactions).toEqual([{ count: 2 }]);
  });

  scenario("with propagation 'new' outlives its emitter", async (fixture) => {
    const { events, emitterHasEnded, handled } = await start(fixture);
    await fixture.tx(() => events.emit('own'));
    emitterHasEnded.open();
    await handled;
    expect(await fixture.rows()).toEqual(['own']);
  });

  scenario('that is told from an after-commit hook has its own transaction', async (fixture) => {
    const { events, emitterHasEnded, handled } = await start(fixture);
    await fixture.tx(() => fixture.db.afterCommit(() => events.emit('now', emitterHasEnded)));
    emitterHasEnded.open();
    await handled;
    expect(await fixture.rows()).toEqual(['first', 'second']);
  });

  scenario('that writes at once commits with its emitter', async (fixture) => {
    const { events } = await start(fixture);
    await fixture.tx(() => events.emit('now'));
    expect(await fixture.rows()).toEqual(['first', 'second']);
  });

  scenario('that joined, and writes only after the commit, is refused', async (fixture) => {
    const { events, emitterHasEnded, handled } = await start(fixture);
    await fixture.tx(() => events.emit('now', emitterHasEnded));
    emitterHasEnded.open();
    expect(await codesOf(handled)).toEqual(['ERR_TRANSACTION_ENDED']);
    expect(await fixture.rows()).toEqual([]);
  });
});

function importerOn({ db, write }: Fixture) {
  const save = (id: string) => (id === 'bad' ? Promise.reject(boom) : write(id).then(() => id));
  class Importer {
    @whileSubscribed(() => db.transaction())
    observe(ids: string[]) {
      return of(...ids).pipe(concatMap(save));
    }

    @transactional(() => db)
    async *generate(ids: string[]) {
      for (const id of ids) yield await save(id);
    }
  }
  return new Importer();
}

scenario('a subscription commits before it completes, and rolls back at an error', async (fixture) => {
  const importer = importerOn(fixture);
  await expect(lastValueFrom(importer.observe(['half', 'bad']))).rejects.toBe(boom);
  expect(await lastValueFrom(importer.observe(['a', 'b']).pipe(toArray()))).toEqual(['a', 'b']);
  expect(await fixture.rows()).toEqual(['a', 'b']);
});

scenario('a generator rolls back at an error, and its consumer is outside', async (fixture) => {
  const consume = async () => {
    for await (const id of importerOn(fixture).generate(['a', 'bad'])) await fixture.write(`saw ${id}`);
  };
  await expect(consume()).rejects.toBe(boom);
  expect(await fixture.rows()).toEqual(['saw a']);
});

describe('several databases', () => {
  scenario('each has its own transaction', async ({ library, tx, write, rows }) => {
    const other = new Transactions(pgDriver(library.directPool));
    const writeOther = (id: string) => library.insert(other.current(), id);
    const call = tx(async () => {
      await writeOther('plain');
      await within(other.transaction(), () => writeOther('other').then(() => write('undone')));
      fail();
    });
    await expect(call).rejects.toBe(boom);
    expect(await rows()).toEqual(['other', 'plain']);
  });

  scenario('a lock inside both lasts until the outer has ended', async ({ library, tx }) => {
    const other = new Transactions(pgDriver(library.directPool));
    const tryLock = () => detached(() => within(lock('a', { ifBusy: 'throw' }), async () => 'free'));
    await tx(async () => {
      await within(other.transaction(), () => within(lock('a'), ignore));
      expect(await codesOf(tryLock())).toEqual(['ERR_LOCK_BUSY']);
    });
    expect(await tryLock()).toBe('free');
  });
});
