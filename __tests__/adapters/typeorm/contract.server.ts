import { driverContract, type Subject } from '../../transactions/contract/index.js';
import { dataSourceCases } from './data-source.server.js';
import { typeormOn } from './subjects.server.js';
import { subscribers } from './subscribers.server.js';

/** Runs the drivers' contract, and TypeORM's own cases. */
export function typeormContract(name: string, database: Subject<unknown>['database'], type?: 'mariadb') {
  driverContract(`${name} on ${type ?? database.kind}`, typeormOn(database, type), (contract) => {
    subscribers(contract);
    dataSourceCases(contract);
  });
}
