export { typeormDriver } from './typeorm-driver.js';
