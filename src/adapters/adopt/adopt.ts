/**
 * To *adopt* an instance of a library is to make its own `transaction()` one of ours, by a takeover (see takeover.ts).
 * A library that can't be given a pool is also *moved* onto the driver's pool (see moved.ts). The libraries are told
 * apart by their shape, since none of them may be imported.
 */
import { expected } from '../../core/misuse.js';
import { noteClient } from '../../scope/clients.js';
import type { TransactionManager } from '../../transactions/manager.js';
import type { Router } from '../../transactions/router.js';
import { adoptDrizzle, isDrizzle } from './drizzle.js';
import { adoptKnex, isKnex } from './knex.js';
import { adoptKysely, isKysely } from './kysely.js';
import { adoptMikroOrm, isMikroOrm } from './mikro-orm.js';
import { adoptSequelize, isSequelize } from './sequelize.js';

/** The router of each instance that has been adopted. */
const adopted = new WeakMap<object, object>();

/** @param manager Absent for an instance that a driver builds, whose `Transactions` is made later. */
export function adoptInstance(
  router: Router<unknown>,
  instance: object,
  manager: TransactionManager | undefined,
  poolOf: () => object,
): void {
  if (adopted.get(instance) !== router) {
    if (isKnex(instance)) adoptKnex(router, instance, poolOf());
    else if (isKysely(instance)) adoptKysely(router, instance);
    else if (isDrizzle(instance)) adoptDrizzle(router, instance);
    else if (isSequelize(instance)) adoptSequelize(router, instance, poolOf);
    else if (isMikroOrm(instance)) adoptMikroOrm(router, instance, poolOf);
    else
      throw expected('db.adopt', 'an instance of Knex, Drizzle, Kysely, Sequelize 6 or MikroORM 6', instance);
  }
  adopted.set(instance, router);
  noteClient(instance);
  if (manager) router.attach(manager, instance);
}
