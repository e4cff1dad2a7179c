import { driverContract, type Subject } from '../../transactions/contract/index.js';
import { ambient } from './ambient.server.js';
import { typeormOn } from './subjects.server.js';
import { subscribers } from './subscribers.server.js';

/** Runs the drivers' contract, and TypeORM's own cases, with `ambient` and without. */
export function typeormContract(name: string, database: Subject<unknown>['database']) {
  driverContract(`${name} on ${database.kind}`, typeormOn(database, false), subscribers);
  driverContract(`ambient ${name} on ${database.kind}`, typeormOn(database, true), (contract) => {
    subscribers(contract);
    ambient(contract);
  });
}
