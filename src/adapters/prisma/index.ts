export { prismaDriver } from './prisma-driver.js';
