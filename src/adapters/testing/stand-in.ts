import { ignore, READY } from '../../core/thenable.js';
import type { BeginOptions, DatabaseRules, Driver, Execute } from '../../transactions/driver.js';
import { notStartedError } from './errors.js';
import { Session } from './session.js';

/**
 * The driver that takes the real one's place. It passes work on to the real one until the first `start`, and from
 * then on to the latest session, which refuses it once it has been rolled back.
 */
export class StandIn implements Driver<unknown> {
  readonly rules: Partial<DatabaseRules> | undefined;
  /** Between a call of `start` and one of `rollBack`. */
  isStarted = false;
  private hasEverStarted = false;
  private session: Session | undefined;
  /** Starts and rollbacks happen in the order of their calls, also if those aren't awaited. */
  private lastStep: Promise<unknown> = READY;
  private isOpen = false;
  /** While the real `begin` is being called. It may ask `db.current()` for its connection, as Sequelize's does. */
  private isConnecting = false;

  constructor(
    private readonly real: Driver<unknown>,
    private readonly maxWaitMs: number,
  ) {
    this.rules = real.rules;
  }

  get handle(): unknown {
    return this.target.handle;
  }

  get beginsReadOnly(): boolean | undefined {
    return this.hasEverStarted || this.real.beginsReadOnly;
  }

  async begin(
    run: (handle: unknown, execute?: Execute) => Promise<void>,
    options: BeginOptions,
  ): Promise<void> {
    await this.target.begin(run, options);
  }

  start(): Promise<void> {
    this.isStarted = this.hasEverStarted = true;
    return this.next(async () => {
      const session = new Session(this.real, this.maxWaitMs);
      this.isConnecting = true;
      const starting = session.start(this.session);
      this.isConnecting = false;
      await starting;
      this.session = session;
      this.isOpen = true;
    }).catch((error: unknown) => {
      this.isStarted = false;
      throw error;
    });
  }

  rollBack(): Promise<void> {
    this.isStarted = false;
    return this.next(async () => {
      if (!this.isOpen) return;
      this.isOpen = false;
      await this.session?.rollBack();
    });
  }

  private get target(): Pick<Driver<unknown>, 'handle' | 'begin'> {
    if (!this.hasEverStarted || this.isConnecting) return this.real;
    if (!this.session) throw notStartedError();
    return this.session;
  }

  private next(step: () => Promise<void>): Promise<void> {
    const result = this.lastStep.then(step);
    this.lastStep = result.catch(ignore);
    return result;
  }
}
