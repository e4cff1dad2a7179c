/** MikroORM 6 runs on a Knex of its own, so adopting it means moving that Knex. */
import { isObject } from '../../core/thenable.js';
import type { Anchor, Router } from '../../transactions/router.js';
import { anchors, moveKnex, type Knex } from './knex.js';
import { checkDatabase } from './moved.js';

interface MikroOrm {
  readonly config: { get(name: 'replicas'): readonly unknown[] | undefined };
  readonly em: { getConnection(): MikroOrmConnection };
}

interface MikroOrmConnection {
  getKnex(): Knex;
  /** MikroORM marks it as internal. */
  createKnex: () => void;
  transactional: (callback: (trx: object) => unknown, options?: { propagation?: string }) => Promise<unknown>;
}

export function isMikroOrm(instance: unknown): instance is MikroOrm {
  if (!isObject(instance) || !isObject(instance.em) || !('getConnection' in instance.em)) return false;
  return 'createKnex' in (instance as unknown as MikroOrm).em.getConnection();
}

export function adoptMikroOrm(router: Router<unknown>, orm: MikroOrm, poolOf: () => object): void {
  if (orm.config.get('replicas')?.length) {
    throw new TypeError(
      "db.adopt: MikroORM's replicas would miss a transaction's writes. Give them an instance of their own.",
    );
  }
  const connection = orm.em.getConnection();
  const move = (): void => moveKnex(router, connection.getKnex(), poolOf(), orm);
  checkDatabase('MikroORM', connection.getKnex().client.dialect, poolOf());
  move();

  // MikroORM makes a new Knex each time that it connects.
  const createKnex = connection.createKnex.bind(connection);
  connection.createKnex = () => (createKnex(), move());

  const plain = connection.transactional.bind(connection);
  connection.transactional = (callback, options) => {
    const run = (): Promise<unknown> =>
      plain((trx) => (anchors.get(trx) as Anchor)(() => callback(trx)), options);
    return options?.propagation === 'requires_new'
      ? router.transaction(run, { propagation: 'suspend' })
      : run();
  };
}
