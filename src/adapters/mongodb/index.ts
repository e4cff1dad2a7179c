export { mongoDriver } from './mongo-driver.js';
export { mongooseDriver } from './mongoose-driver.js';
