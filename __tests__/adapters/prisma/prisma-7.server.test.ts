import { prismaContract } from './contract.js';

for (const database of ['postgresql', 'mysql', 'sqlite'] as const) prismaContract('7', database);
prismaContract('7', 'postgresql', true);
