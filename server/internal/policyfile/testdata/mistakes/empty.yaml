#! The file is empty
