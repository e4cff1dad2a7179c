import { aborts } from './aborts.js';
import { brokenConnections } from './broken-connections.js';
import { concurrency } from './concurrency.js';
import { failedStatements } from './failed-statements.js';
import { contractOf, type Contract, type Subject } from './harness.js';
import { hooks } from './hooks.js';
import { keptObjects } from './kept-objects.js';
import { lateWork } from './late-work.js';
import { outcomes } from './outcomes.js';
import { propagation } from './propagation.js';
import { randomTrees } from './random-trees.js';
import { savepoints } from './savepoints.js';

export { mongodb, mysql, postgresql, sqlite } from '../support/databases.js';
export type { Client, Contract, Subject } from './harness.js';

/**
 * Runs the contract on one driver and one database.
 *
 * @param more Adds cases of the driver's own, with the same fixture.
 */
export function driverContract<Handle>(
  name: string,
  subject: Subject<Handle> & { hasOneConnection?: boolean },
  more?: (contract: Contract) => void,
) {
  describe(name, () => {
    const contract = contractOf(subject as Subject<unknown>);
    const isServer = !subject.hasOneConnection && !contract.is('sqlite');
    describe('outcomes', () => outcomes(contract));
    describe('failed statements', () => failedStatements(contract));
    describe('propagation', () => propagation(contract, isServer));
    describe('savepoints', () => savepoints(contract));
    describe('hooks', () => hooks(contract, isServer));
    describe('late work', () => lateWork(contract));
    describe('kept objects', () => keptObjects(contract));
    describe('aborts', () => aborts(contract, isServer));
    describe('concurrency', () => concurrency(contract, isServer));
    if (isServer) describe('broken connections', () => brokenConnections(contract));
    describe('random trees', () => randomTrees(contract, isServer));
    more?.(contract);
  });
}
