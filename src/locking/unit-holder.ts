import { shared } from '../scope/shared.js';
import type { UnitOfWork } from '../scope/unit-of-work.js';
import { Hold, Holder, type Table } from './holds.js';
import type { Subject } from './keys.js';

const byUnit = shared('unit-holders.v1', () => new WeakMap<UnitOfWork, UnitHolder>());

/** A transaction as a holder: it keeps each key that a call inside it takes, until it has ended. */
export class UnitHolder extends Holder {
  private readonly byTable = new Map<Table, Map<Subject, Hold>>();

  private constructor(
    readonly unit: UnitOfWork,
    outerUnits: readonly UnitOfWork[],
  ) {
    super(undefined, outerUnits, unit.cancellation);
  }

  /** The holders of the open ones among `units`, innermost first. */
  static allOf(units: readonly UnitOfWork[]): UnitHolder[] {
    const holders = units.map((unit, index) => {
      const holder = byUnit.get().get(unit) ?? new UnitHolder(unit, units.slice(0, index));
      byUnit.get().set(unit, holder);
      return holder;
    });
    return holders.filter(({ unit }) => unit.isOpen).reverse();
  }

  holdOn(table: Table, key: Subject): Hold | undefined {
    return this.byTable.get(table)?.get(key);
  }

  /** The new hold has no turn yet: whichever nested call gets to the front takes one for it. */
  addHold(table: Table, key: Subject, onReleaseError: (error: unknown) => void): Hold {
    const hold = new Hold(this, table, key);
    this.holds.push(hold);
    this.byTable.set(table, (this.byTable.get(table) ?? new Map<Subject, Hold>()).set(key, hold));

    this.unit.onEnd(async (hasFailed) => {
      this.hasEnded = true;
      const errors: unknown[] = [];
      await Hold.leave(hold, (error) => errors.push(error));
      if (hasFailed && errors.length > 0) throw errors[0];
      // A transaction that has committed must not throw, so a loss that shows only now is reported instead.
      const lost = hasFailed ? undefined : hold.lease?.loss.check();
      if (lost) errors.push(lost.error);
      errors.forEach(onReleaseError);
    });
    return hold;
  }
}
