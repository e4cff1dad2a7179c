import { isFullRun } from '../../support/size.js';
import { prismaContract } from './contract.js';

prismaContract('6-oldest', 'postgresql');

if (isFullRun) {
  for (const database of ['mysql', 'sqlite'] as const) prismaContract('6-oldest', database);
  for (const database of ['postgresql', 'mysql', 'sqlite'] as const) prismaContract('6-newest', database);
}
